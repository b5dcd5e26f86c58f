"""The commands' signatures. Each imports its work only when it runs."""

from __future__ import annotations

from typing import Any

import click

from streaminfer.cli._monitor_flags import monitor_flags
from streaminfer.cli._options import OUTPUT, PREDICTIONS, RESULTS, RUN, SOURCE, Command, model_flags
from streaminfer.cli._process import starting


@click.command(cls=Command, leading=model_flags, params=[*RESULTS, *RUN, *SOURCE])
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
def fit(sources: tuple[str, ...], **flags: Any) -> int:
    """Fit a model to rows, and print its coefficients and intervals.

    SOURCE is a file, a glob, a folder, - for standard input, or kafka://HOST:PORT/TOPIC.

    \b
    streaminfer fit flights.csv --formula "arr_delay ~ dep_delay + origin"
    streaminfer fit log.jsonl --follow --formula "ms ~ region" --every 10s --anytime
    """
    with starting():
        from streaminfer.cli._fit import run_fit

    return run_fit(sources, flags)


@click.command(cls=Command, leading=monitor_flags, params=[*RESULTS, *RUN, *SOURCE])
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
def watch(sources: tuple[str, ...], **flags: Any) -> int:
    """Watch a deployed model, and print its metrics and intervals.

    SOURCE is as for fit.

    \b
    streaminfer watch scores.csv --label y --prediction p --challenger p2
    streaminfer watch log.jsonl --follow --label y --prediction p --id request --feature age --alarms
    """
    with starting():
        from streaminfer.cli._fit import run_fit
        from streaminfer.cli._settings import build_monitor

    return run_fit(sources, flags, build_monitor)


@click.command(cls=Command, params=[*PREDICTIONS, *(flag for flag in SOURCE if flag.name != "where")])
@click.argument("checkpoint")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
def predict(checkpoint: str, sources: tuple[str, ...], **flags: Any) -> int:
    """Predict each row by a saved model, with an interval.

    It writes one row for each row of SOURCE, in order. SOURCE is as for fit.

    \b
    streaminfer fit flights.csv --formula "arr_delay ~ dep_delay + origin" --checkpoint delays.ckpt
    streaminfer predict delays.ckpt today.csv --interval single --keep flight > predictions.csv
    """
    with starting():
        from streaminfer.cli._predict import run_predict

    return run_predict(checkpoint, sources, flags)


@click.command(cls=Command, params=[*RESULTS])
@click.argument("checkpoint")
def show(checkpoint: str, **flags: Any) -> int:
    """Print the result that a checkpoint holds.

    The run that writes it may still be going.
    """
    with starting():
        from streaminfer.cli._saved import run_show

    return run_show(checkpoint, flags)


@click.command(cls=Command, params=[OUTPUT, *RESULTS])
@click.argument("checkpoints", metavar="CHECKPOINT...", nargs=-1, required=True)
def merge(checkpoints: tuple[str, ...], output: str, **flags: Any) -> int:
    """Join the checkpoints of separate rows into one, and print its result."""
    with starting():
        from streaminfer.cli._saved import run_merge

    return run_merge(checkpoints, output, flags)
