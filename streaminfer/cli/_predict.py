"""`streaminfer predict`."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import click

from streaminfer._running._notices import Notices
from streaminfer._running._signals import held
from streaminfer._storage._contents import Contents
from streaminfer._storage._file import CheckpointFile
from streaminfer.cli import _settings
from streaminfer.cli._lines import Lines
from streaminfer.cli._output import by_group
from streaminfer.cli._process import Stopped
from streaminfer.cli._saved import load_saved
from streaminfer.cli._screen import ClosedPipeError, Screen, Status
from streaminfer.errors import DataError
from streaminfer.estimators._group_names import GroupNames
from streaminfer.estimators._grouping import Groups, predictions_by_group
from streaminfer.estimators._regression import Regression
from streaminfer.inference._predicting._predictions import NoteCounts, Predictions, Predictor
from streaminfer.inference._snapshot import predictor_of
from streaminfer_connectors import Source, open_source
from streaminfer_connectors._base import SourceWarning

_MOST_WARNINGS = 20


def run_predict(path: str, sources: tuple[str, ...], flags: dict[str, Any]) -> int:
    contents = Contents(CheckpointFile(path))
    model = None if contents.needs_functions else load_saved(contents)
    if model is None or not isinstance(getattr(model, "model", model), Regression):
        raise click.UsageError(
            f"predict needs the checkpoint of a regression, and {path} holds another model."
        )
    if not model.n:
        raise click.UsageError(f"The model in {path} has learned no rows.")
    result = model.snapshot(0.95 if flags["level"] is None else flags["level"])
    snapshots = {group: snapshot for group, snapshot in by_group(result).items() if snapshot.terms}
    predictors = {group: predictor_of(snapshot) for group, snapshot in snapshots.items()}
    interval, keep = flags["interval"] or "mean", tuple(dict.fromkeys(flags["keep"]))

    for predictor in predictors.values():
        predictor.check(interval)
    by: tuple[str, ...] = ()
    if isinstance(result, Groups):
        by, score = (
            GroupNames(result.by).columns,
            functools.partial(predictions_by_group, result, interval=interval),
        )
    else:
        score = functools.partial(predictors[None].table, offset=None, interval=interval)

    names = dict.fromkeys(name for predictor in predictors.values() for name in predictor.names)
    lines = Lines(flags["form"] or "csv", keep, list(names))
    options = _hints(list(predictors.values()), by, keep) | _settings.source_options(flags | {"where": ()})
    with (
        Screen(repeats=True, tables=False) as screen,
        open_source(sources[0] if len(sources) == 1 else list(sources), **options) as source,
    ):
        told = (f"warning ({w.code}): {w.message}" for one in snapshots.values() for w in one.warnings)
        for line in list(dict.fromkeys(told))[:_MOST_WARNINGS]:
            screen.say(f"The model has a {line}")
        return _stream(source, score, lines, screen)


def _hints(predictors: Sequence[Predictor], by: Sequence[str], keep: Sequence[str]) -> dict[str, Any]:
    """What the source should know, so that it reads the model's columns as the fit did."""
    every, text, numeric = (
        list(dict.fromkeys(name for names in kind for name in names))
        for kind in zip(*(predictor.design.columns for predictor in predictors), strict=True)
    )
    by = [name for name in by if name not in every]
    keep = [name for name in keep if name not in (*every, *by)]
    hints = {"columns": [*every, *by, *keep] or None, "text": text + by, "numeric": numeric}
    return hints | {"verbatim": keep, "keep_malformed": True}


def _stream(source: Source, score: Callable[[Any], Predictions], lines: Lines, screen: Screen) -> int:
    counts, notices, topics = NoteCounts(), Notices(screen.say), set()
    rows = dropped = code = 0

    def take_notices() -> int:
        taken = source.notices()
        for notice in taken:
            topic = (notice.code, notice.topic) if isinstance(notice, SourceWarning) else None
            if topic is None or topic not in topics:
                topics.add(topic)
                notices.add(notice.message)
        return sum(notice.rejected for notice in taken)

    def status() -> Status:
        done, total = source.progress()
        return Status(source.name, rows, done, None if source.live else total)

    try:
        with contextlib.suppress(ClosedPipeError):
            for batch in source:
                dropped += take_notices()
                if len(batch):
                    try:
                        predictions = score(batch)
                    except DataError as error:
                        raise DataError(f"{source.name}: {error.reason}") from None
                    text = lines.of(batch, predictions)
                    with held(insistable=True):
                        screen.write(text)
                        counts.add(predictions.notes)
                        rows += len(batch)
                screen.refresh(status)
            dropped += take_notices()
            screen.write(lines.header())
    except Stopped as stop:
        code = stop.code
        screen.say(f"Stopped after {rows:,} rows.")
    notices.flush()
    for line in counts.lines():
        screen.say(line)
    if dropped:
        screen.say(f"Malformed records that have no output row: {dropped:,}.")
    return code
