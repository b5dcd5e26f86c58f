"""`streaminfer show` and `streaminfer merge`."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass
from typing import Any

import click

import streaminfer as si
from streaminfer._model import Model
from streaminfer._storage._contents import Contents, write
from streaminfer._storage._file import CheckpointFile
from streaminfer.cli import _screen, _settings
from streaminfer.cli._output import Formatter
from streaminfer.cli._process import printable, say
from streaminfer.errors import MergeError
from streaminfer.estimators._group_names import By
from streaminfer.inference._snapshot import with_effects


@dataclass(frozen=True)
class _Stored:
    """Stands in for a snapshot that only the user's own functions could compute."""

    text: str
    data: dict[str, Any]

    def summary(self) -> str:
        return printable(self.text)

    def to_dict(self) -> dict[str, Any]:
        return self.data


def run_show(path: str, flags: dict[str, Any]) -> int:
    _settings.check_report(flags["report"], [path])
    contents = Contents(CheckpointFile(path))
    if not contents.needs_functions:
        model = load_saved(contents)
        return present(_result(model, flags), getattr(model, "by", None), flags)
    more = flags["report"] or flags["lift"] or flags["contrasts"] or flags["marginal_effects"]
    if more or _settings.look(flags) != {"level": 0.95, "anytime": False}:
        raise click.UsageError(
            f"The model in {path} was built on Python functions, so only the result that was saved with it "
            "can be shown. For another level, anytime intervals, effects or a report, use streaminfer.load."
        )
    with contents.refusing():
        stored = {group: _Stored(text, data) for group, text, data in contents.result()}
        return present(stored, contents.settings.arguments.get("by"), flags)


def run_merge(paths: tuple[str, ...], output: str, flags: dict[str, Any]) -> int:
    _settings.check_report(flags["report"], [*paths, output])
    target = CheckpointFile(output)
    with target.locked():
        if target.exists():
            target.read()  # only a checkpoint is replaced
        merged, seen = None, set()
        for path in paths:
            if os.path.realpath(path) in seen:
                raise MergeError(f"{path} is given twice, and its rows would count twice.")
            seen.add(os.path.realpath(path))
            model = load_saved(Contents(CheckpointFile(path)))
            try:
                merged = model if merged is None else merged.merge(model)
            except MergeError as error:
                raise MergeError(f"Cannot merge {path} with {paths[0]}: {error}") from None
        assert merged is not None
        result = _result(merged, flags)
        write(target, merged)
    return present(result, getattr(merged, "by", None), flags)


def _result(model: Model, flags: dict[str, Any]) -> Any:
    """The model's result, with the effects that the flags add to its own."""
    result, lifts, contrasts = model.snapshot(**_settings.look(flags)), flags["lift"], flags["contrasts"]
    marginal = flags["marginal_effects"]
    if isinstance(result, dict):
        result.update({name: with_effects(one, lifts, contrasts, marginal) for name, one in result.items()})
        return result
    # No more rows will come, so a name that is unknown is an error and not a warning.
    for column in lifts:
        result.lift(column)
    for text in contrasts:
        result.contrast(text)
    return with_effects(result, lifts, contrasts, marginal)


def load_saved(contents: Contents) -> Model:
    return contents.load({"on_alarm": None} if "on_alarm" in contents.omitted else {})


def present(result: Any, by: By | None, flags: dict[str, Any]) -> int:
    """Print a command's one result."""
    formatter = Formatter(flags["form"], by)
    with contextlib.suppress(_screen.ClosedPipeError):
        _screen.write(formatter.text(result))
    for line in formatter.asides(result):
        say(line)
    if flags["report"]:
        history = si.History()
        history.add(result)
        si.monitor.write_report(flags["report"], result, history)
    return 0
