"""`streaminfer fit` on a Dask cluster."""

from __future__ import annotations

import contextlib
from typing import Any

import click

import streaminfer as si
from streaminfer._model import Model, taken_by
from streaminfer._running._notices import Notices
from streaminfer._storage._contents import write
from streaminfer._storage._file import CheckpointFile
from streaminfer.cli import _settings
from streaminfer.cli._output import no_usable_row
from streaminfer.cli._process import Stopped
from streaminfer.cli._saved import present
from streaminfer.cli._screen import Screen, Status
from streaminfer.errors import CheckpointError
from streaminfer.inference._snapshot import check_look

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
    file = CheckpointFile(flags["checkpoint"]) if flags["checkpoint"] else None
    with file.locked() if file else contextlib.nullcontext(), Screen(repeats=False, tables=False) as screen:
        if file and file.exists():
            raise CheckpointError(
                f"The checkpoint {file.name} exists, and a run in shards cannot resume. Name a new file."
            )
        notices = Notices(screen.say)
        try:
            model = si.distributed.fit(
                model,
                list(sources),
                client=flags["scheduler"],
                workers=flags["workers"],
                passes=flags["passes"] or "auto",
                progress=lambda done, total: screen.refresh(lambda: Status("shards", None, done, total)),
                on_notice=notices.add,
                **options,
            )
        except Stopped:
            screen.say("Stopped. A run in shards has no result until its end.")
            raise
        notices.flush()
        if not taken_by(model):
            raise no_usable_row(", ".join(sources), model, [])
        if file:
            write(file, model)
    return present(model.snapshot(**_settings.look(flags)), _settings.columns_by(flags), flags)
