"""From flags to a model, a source's options and a snapshot's arguments."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from streaminfer._model import Model
from streaminfer._running._assembly import assembled, regression_named
from streaminfer.cli._monitor_flags import monitor_flags
from streaminfer.cli._options import SOURCE, given, model_flags
from streaminfer.features._condition import Condition


def build_model(flags: dict[str, Any]) -> Model:
    settings = given(flags, model_flags())
    kind = settings.pop("model", "linear")
    return _built(regression_named(kind, settings["formula"], settings, _flag), settings, flags)


def build_monitor(flags: dict[str, Any]) -> Model:
    from streaminfer.estimators._monitor import ModelMonitor

    if flags["lift"]:
        raise click.UsageError("--lift compares a regression's arms. To compare models, use --challenger.")
    if flags["marginal_effects"]:
        raise click.UsageError("--marginal-effects needs a regression: use it with fit.")
    return _built(ModelMonitor, given(flags, monitor_flags()), flags)


def _built(make: Callable[..., Model], settings: dict[str, Any], flags: dict[str, Any]) -> Model:
    """The model of `settings`, which are still as the flags give them."""
    if flags["exit_on_alarm"]:
        settings["alarms"] = True
    if "min_change" in settings:
        settings["min_change"] = _min_change(settings["min_change"])
    if "reference" in settings:
        settings["reference"] = _references(settings["reference"])
    if "split" in settings:
        settings["split"] = _split(settings["split"])
    settings |= {name: list(flags[name]) for name in ("lift", "contrasts") if flags[name]}
    if flags["marginal_effects"]:
        settings["marginal_effects"] = True
    return assembled(make, settings | {"by": columns_by(flags)}, _flag)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _min_change(texts: tuple[str, ...]) -> float | dict[str, float]:
    try:
        sizes = {name: float(size) for name, _, size in (text.rpartition("=") for text in texts)}
    except ValueError:
        sizes = {}
    if len(sizes) < len(texts) or ("" in sizes and len(sizes) > 1):
        raise click.UsageError("--min-change takes one number, or NAME=SIZE once for each name.")
    return sizes.get("", sizes)


def _references(texts: Iterable[str]) -> dict[str, str]:
    levels: dict[str, str] = {}
    for text in texts:
        column, sign, level = text.partition("=")
        if not sign or levels.setdefault(column.strip(), level) != level:
            raise click.UsageError(f"--reference names one level for a column, as in arm=b, not {text!r}.")
    return levels


def _split(text: str) -> dict[str, dict[str, float]]:
    column, _, arms = text.partition("=")
    pairs = [arm.rpartition(":") for arm in arms.split(",")]
    try:
        shares = {arm.strip(): float(share.strip().removesuffix("%")) for arm, _, share in pairs}
    except ValueError:
        shares = {}
    if len(shares) < max(len(pairs), 2) or "" in shares:
        raise click.UsageError(
            f"--split names the column and each arm's share, as in arm=a:50,b:50, not {text!r}."
        )
    return {column.strip(): shares}


def columns_by(flags: dict[str, Any]) -> str | tuple[str, ...] | None:
    """`by` for `Grouped`, if there is to be one."""
    columns = tuple(dict.fromkeys(flags["by"]))
    return columns[0] if len(columns) == 1 else columns or None


def look(flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `snapshot`."""
    level = 0.95 if flags["level"] is None else flags["level"]
    return {"level": level, "anytime": flags["anytime_rows"] or flags["anytime"]}


def source_options(flags: dict[str, Any]) -> dict[str, Any]:
    options = given(flags, SOURCE)
    if conditions := options.get("where"):
        # Each is read alone first, so that an error points into what was typed.
        texts = [Condition(text).text for text in conditions]
        options["where"] = texts[0] if len(texts) == 1 else " & ".join(f"({text})" for text in texts)
    kafka: dict[str, str] = {}
    if path := options.pop("kafka_config", None):
        lines = Path(path).read_text(encoding="utf-8-sig", errors="replace").splitlines()
        settings = ((f"Line {i} of {path}", line) for i, line in enumerate(lines, 1))
        kafka |= _pairs((place, line) for place, line in settings if line.strip()[:1] not in ("", "#"))
    kafka |= _pairs(("Each --kafka-option", text) for text in options.pop("kafka_options", ()))
    return options | ({"kafka_options": kafka} if kafka else {})


def _pairs(texts: Iterable[tuple[str, str]]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for place, text in texts:
        key, sign, value = text.partition("=")
        # The text may be a secret, so the message never quotes it.
        if not sign or len(key.split()) != 1:
            raise click.UsageError(f"{place} must have the form KEY=VALUE.")
        if pairs.setdefault(key.strip(), value.strip()) != value.strip():
            raise click.UsageError(f"The Kafka setting {key.strip()} is given twice, with different values.")
    return pairs


def check_report(path: str | None, others: Iterable[str | None]) -> None:
    """Refuse, before any work is done, a report that could not be written or would replace an input."""
    if path is None:
        return
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise click.UsageError(
            f"Cannot write the report {path}: it must be a file in a folder that you can write to."
        )
    if any(other and os.path.realpath(other) == os.path.realpath(path) for other in others):
        raise click.UsageError(f"The report would replace {path}, which this command reads.")
