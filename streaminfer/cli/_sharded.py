"""`streaminfer fit` on a Dask cluster."""

from __future__ import annotations

from typing import Any

import click

from streaminfer._fitting import fit_in_shards
from streaminfer._model import Model
from streaminfer._running._notices import Notices
from streaminfer.cli import _settings
from streaminfer.cli._process import Stopped
from streaminfer.cli._saved import present
from streaminfer.cli._screen import Screen, Status
from streaminfer.inference._pivots import check_look

_NEED_ROW_ORDER = ("every", "follow", "serve", "alarms", "false_alarm_rate", "exit_on_alarm")


def run_sharded(
    sources: tuple[str, ...], model: Model, options: dict[str, Any], flags: dict[str, Any]
) -> int:
    if flags["workers"] and flags["scheduler"]:
        raise click.UsageError("--workers starts a cluster and --scheduler uses one: give one of the two.")
    for name in _NEED_ROW_ORDER:
        if flags[name] is not None and flags[name] is not False:
            raise click.UsageError(
                f"--{name.replace('_', '-')} cannot go with --workers or --scheduler: shards are read "
                "side by side, and have a result only at the end."
            )
    check_look(**_settings.look(flags))
    with Screen(repeats=False, tables=False) as screen:
        notices = Notices(screen.say)
        try:
            model = fit_in_shards(
                model,
                list(sources),
                flags["passes"],
                flags["checkpoint"],
                client=flags["scheduler"],
                workers=flags["workers"],
                progress=lambda done, total: screen.refresh(lambda: Status("shards", None, done, total)),
                on_notice=notices.add,
                **options,
            )
        except Stopped:
            screen.say("Stopped. A run in shards has no result until its end.")
            raise
        finally:
            notices.flush()
    return present(model.snapshot(**_settings.look(flags)), _settings.columns_by(flags), flags)
