"""Standard output and standard error, with a progress bar and a redrawn table where they are terminals."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TextIO

from streaminfer._running._signals import held
from streaminfer.cli._process import printable, say

_FIRST_DRAW_SECONDS = 0.25
_REDRAW_SECONDS = 0.1


class ClosedPipeError(Exception):
    """Whoever read standard output has gone."""


class Status(NamedTuple):
    label: str
    rows: int | None
    done: int
    total: int | None


def _is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")


def _is_pipe(stream: TextIO) -> bool:
    try:
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError, AttributeError):
        return False


def write(text: str) -> None:
    """To standard output, at once."""
    if sys.stdout is None:
        raise ClosedPipeError
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Python flushes again as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise ClosedPipeError from None
        raise OSError(error.errno, error.strerror, "standard output") from None


class Screen:
    """What is drawn in place is erased before any line is printed, and when the run ends.

    Attributes
    ----------
    redraws
        Whether results go to `draw` and replace each other, rather than to `write`.
    """

    def __init__(self, repeats: bool, tables: bool) -> None:
        self.redraws = repeats and tables and _is_terminal(sys.stdout)
        # The program at the other end of a pipe may be printing to the same terminal.
        self._has_bar = _is_terminal(sys.stderr) and not (repeats and _is_pipe(sys.stdout))
        self._table: Callable[[], str] | None = None
        self._live: Any = None
        self._bar: Any = None
        self._label = ""
        self._next_draw = time.monotonic() + _FIRST_DRAW_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._erase()

    def write(self, text: str) -> None:
        if _is_terminal(sys.stdout):
            self._erase()
        write(text)

    def say(self, message: str) -> None:
        self._erase()
        say(message)

    def draw(self, table: Callable[[], str]) -> None:
        self._table = table

    def refresh(self, status: Callable[[], Status]) -> None:
        if not (self._has_bar or self._table) or time.monotonic() < self._next_draw:
            return
        from rich.console import Console, Group
        from rich.live import Live
        from rich.text import Text

        parts = [self._progress(status())] if self._has_bar else []
        with held():
            if self._live is None:
                console = Console(stderr=not self.redraws, force_terminal=True)
                self._live = Live(
                    console=console,
                    auto_refresh=False,
                    transient=True,
                    redirect_stdout=False,
                    redirect_stderr=False,
                )
                self._live.start()
            if self._table:
                lines = _fitted(self._table().split("\n"), self._live.console.height - 3)
                parts.insert(0, Text("\n".join([*lines, ""]), no_wrap=True, overflow="ellipsis"))
            self._live.update(Group(*parts), refresh=True)
        self._next_draw = time.monotonic() + _REDRAW_SECONDS

    def _progress(self, status: Status) -> Any:
        from rich import progress

        if self._bar is None or status.label != self._label:
            columns: list[Any] = [
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(24),
            ]
            if status.total:
                columns += [progress.TaskProgressColumn(), progress.TimeRemainingColumn()]
            if status.rows is not None:
                columns.append(progress.TextColumn("{task.fields[rows]:,} rows"))
            self._bar, self._label = progress.Progress(*columns), status.label
            label = printable(status.label).replace("\n", " ")
            self._bar.add_task(label if len(label) <= 28 else f"...{label[-25:]}", total=status.total, rows=0)
        self._bar.update(self._bar.task_ids[0], completed=status.done, total=status.total, rows=status.rows)
        return self._bar.get_renderable()

    def _erase(self) -> None:
        if self._live is not None:
            with held(), contextlib.suppress(OSError):
                live, self._live = self._live, None
                live.stop()


def _fitted(lines: list[str], height: int) -> list[str]:
    """What scrolls off the top of a terminal cannot be redrawn."""
    if len(lines) <= height:
        return lines
    shown = lines[: max(height - 1, 0)]
    return [*shown, f"... {len(lines) - len(shown):,} more lines, printed when the run ends"]
