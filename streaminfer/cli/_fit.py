"""`streaminfer fit` and `streaminfer watch`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import click

from streaminfer._model import Model, core_of, taken_by
from streaminfer._running._assembly import no_usable_row, passes_for
from streaminfer._running._job import Job
from streaminfer._running._passes import MOST_PASSES
from streaminfer._running._signals import held
from streaminfer.cli import _settings
from streaminfer.cli._output import Formatter
from streaminfer.cli._process import ALARM, Stopped, release_blas
from streaminfer.cli._screen import ClosedPipeError, Screen, Status
from streaminfer.cli._watch import Watch
from streaminfer.estimators._grouping import raised_since
from streaminfer.inference._parts import plain
from streaminfer.inference._render import describe_alarm, printable

# From this many terms on, the products take longer than the parsing.
_WIDE = 200


def run_fit(
    sources: tuple[str, ...],
    flags: dict[str, Any],
    build: Callable[[dict[str, Any]], Model] = _settings.build_model,
) -> int:
    options = _settings.source_options(flags)
    model = build(flags)
    _settings.check_report(flags["report"], (*sources, flags["checkpoint"]))
    if flags["host"] is not None and flags["serve"] is None:
        raise click.UsageError("--host goes with --serve.")
    if flags["workers"] or flags["scheduler"]:
        from streaminfer.cli._sharded import run_sharded

        return run_sharded(sources, model, options, flags)

    formatter = Formatter(flags["form"], _settings.columns_by(flags))
    screen = Screen(repeats=flags["every"] is not None, tables=formatter.form == "table")
    job = Job(
        sources[0] if len(sources) == 1 else list(sources),
        model,
        notify=screen.say,
        every=flags["every"],
        passes=passes_for(flags["passes"], flags["every"] is not None or bool(flags["checkpoint"])),
        checkpoint=flags["checkpoint"],
        **_settings.look(flags),
        **options,
    )
    with (
        screen,
        Watch(flags["report"], flags["serve"], flags["host"], screen.say, flags["time"] is not None) as watch,
    ):
        return _Session(job, formatter, screen, watch, flags).run()


class _Session:
    """Drives a job, and prints."""

    def __init__(
        self, job: Job, formatter: Formatter, screen: Screen, watch: Watch, flags: dict[str, Any]
    ) -> None:
        self._job, self._formatter, self._screen, self._watch, self._flags = (
            job,
            formatter,
            screen,
            watch,
            flags,
        )
        self._advise = flags["every"] is not None and not _settings.look(flags)["anytime"]
        self._alarms: dict[str | None, Any] = {}
        self._printed: object = None

    def run(self) -> int:
        job, code = self._job, 0
        try:
            with job:
                code = self._follow()
        except Stopped as stop:
            code = stop.code
            refining = f" in pass {job.current_pass}" if job.current_pass > 1 else ""
            rows = f"after {job.model.n:,} rows" if job.model.n else "before any row"
            self._screen.say(f"Stopped{refining} {rows}.")
        except ClosedPipeError:
            pass
        if not taken_by(job.model):
            if code:
                return code
            raise no_usable_row(job.source.name, job.model, job.empty_columns)

        result = job.snapshot()
        with contextlib.suppress(ClosedPipeError):
            if self._printed != job.mark():
                self._print(result, {})
        if ungrouped := getattr(result, "ungrouped", 0):
            self._screen.say(f"{ungrouped:,} more rows were skipped, and belong to none of these groups.")
        self._watch.finish(result)
        return code

    def _follow(self) -> int:
        job = self._job
        if job.resumed:
            self._screen.say(f"Resuming from {self._flags['checkpoint']} after {job.model.n:,} rows.")
        self._events()
        self._watch.step(job)
        for due in self._watch.steps(job):
            events, result = self._events(), None
            if taken_by(job.model) and (due or (events and self._formatter.form == "json")):
                job.save()
                result = job.snapshot()
                self._show(result, events, due)
            for group, raised in events.items():
                for alarm in raised:
                    self._screen.say(printable(self._formatter.place(group) + describe_alarm(alarm)))
            if events and self._flags["exit_on_alarm"]:
                return ALARM
            self._watch.step(job, result)
            self._screen.refresh(self._status)
            if core_of(job.model).width >= _WIDE:
                release_blas()
        return 0

    def _events(self) -> dict[str | None, Any]:
        """The alarms raised since the last call, by group."""
        earlier = self._alarms
        self._alarms = dict(core_of(self._job.model).alarms)
        raised = {name: raised_since(earlier.get(name, ()), now) for name, now in self._alarms.items()}
        return {name: alarms for name, alarms in raised.items() if alarms}

    def _show(self, result: Any, events: dict[str | None, Any], due: bool) -> None:
        if self._advise and due:
            self._advise = False
            self._screen.say("Note: these intervals hold for one look. For repeated looks, use --anytime.")
        if self._screen.redraws:
            self._screen.draw(functools.cache(lambda: self._formatter.overview(result)))
        else:
            self._print(result, events)

    def _print(self, result: Any, events: dict[str | None, Any]) -> None:
        described: Any = {
            name: [plain({"type": "alarm", **dataclasses.asdict(alarm)}) for alarm in alarms]
            for name, alarms in events.items()
        }
        with held(insistable=True):
            self._screen.write(self._formatter.text(result, described))
            self._printed = self._job.mark()
        for line in self._formatter.asides(result):
            self._screen.say(line)

    def _status(self) -> Status:
        job = self._job
        most = f"at most {MOST_PASSES}" if job.passes == "auto" else job.passes
        label = job.source.name if job.current_pass == 1 else f"pass {job.current_pass} of {most}"
        done, total = job.source.progress()
        return Status(label, job.model.n, done, None if job.source.live else total)
