"""The page as one self-contained file: the live page's shell, and the report."""

from __future__ import annotations

import base64
import functools
import hashlib
import html
import itertools
import json
import os
import string
from importlib import resources
from pathlib import Path
from typing import Any

from streaminfer.inference._render import printable
from streaminfer.monitor._groups import Result, by_group, grouping_of
from streaminfer.monitor._history import History
from streaminfer.monitor._view import report


def write_report(path: str | os.PathLike[str], snapshot: Result, history: History | None = None) -> None:
    """Write one HTML file with the forest plot, the bands over time, the alarms and the warnings.

    A monitor's also has its calibration plot, its features and its counts of labels, and groups get an
    overview. The file loads nothing from the network.

    Parameters
    ----------
    path
        Where to write. A file that is there is replaced.
    snapshot
        The result to report, or a dict of them by group.
    history
        The earlier snapshots. Without it the report has no bands.
    """
    groups = by_group(snapshot)
    record = History() if history is None else History(history.max_points)
    record._tracks = {} if history is None else dict(history._tracks)
    record.add(snapshot)
    tables = (
        f"<h2>{html.escape(printable(name or ''))}</h2>{one._repr_html_()}"
        for name, one in itertools.islice(groups.items(), 100)
    )
    Path(path).write_bytes(page(report(groups, record, grouping_of(snapshot)), "".join(tables)))


def page(data: dict[str, Any] | None, without_script: str) -> bytes:
    """The page around `data`. With None, it asks its server for the data, again and again."""
    script, style = _script(), _asset("uplot.min.css") + _asset("page.css")
    policy = f"default-src 'none'; script-src '{_digest(script)}'; style-src 'unsafe-inline'; img-src data:"
    return (
        string.Template(_asset("page.html"))
        .substitute(
            policy=policy + ("; connect-src 'self'" if data is None else ""),
            style=style,
            script=script,
            # With no "<" in it, nothing in the data can end its element.
            data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
            without_script=without_script,
        )
        .encode()
    )


def _script() -> str:
    parts = "".join(
        _asset(f"{name}.js") for name in ("parts", "forest", "charts", "monitor", "groups", "page")
    )
    return f'{_asset("uplot.min.js")}(() => {{\n"use strict";\n{parts}}})();\n'


@functools.cache
def _asset(name: str) -> str:
    return resources.files("streaminfer.monitor._assets").joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
