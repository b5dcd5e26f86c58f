"""Cutting the stream into a method's blocks, at positions that do not depend on how the rows arrived."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

from streaminfer._block import Array, Block, no_rows
from streaminfer._clock import TIME, Clock, stamped
from streaminfer._records import Record, later, record
from streaminfer.estimators._experiment import Experiment
from streaminfer.estimators._joint import with_predictors
from streaminfer.expressions._expression import check_names
from streaminfer.families._base import Family
from streaminfer.families._links import IDENTITY
from streaminfer.features._arms import ArmCounts
from streaminfer.features._coder import Coder
from streaminfer.features._covariates import Covariates
from streaminfer.features._layout import Layout
from streaminfer.features._parts import parts_of
from streaminfer.features._rows import Rows, joined
from streaminfer.features._schema import Schema
from streaminfer.features._slopes import Slopes
from streaminfer.features._splines import SeenRange, merged_ranges
from streaminfer.features._variables import Variables
from streaminfer.inference._statistics._targets import Targets
from streaminfer.methods._base import BlockAlgorithm, Problem, RowAlgorithm, Setup
from streaminfer.methods._forgetting import ages

if TYPE_CHECKING:
    from streaminfer.constraints._parse import Constraints

_MOST_PARTS = 16
# A table of counts is seldom longer, and up to this length its fit is exact.
_COUNTED_BLOCK = 32_000

A = TypeVar("A", bound=BlockAlgorithm[Any])


@record("track")
class Progress:
    """One method's progress: its state after `done` rows, and the rows of its unfinished block."""

    layout: Layout = Layout()
    state: Record | None = None
    done: int = 0
    pending: tuple[Rows, ...] = ()
    had_offsets: bool = False
    clock: Clock | None = later(2)
    """After the `done` rows, if they have times."""
    covariates: Covariates | None = later(2)
    """A sample of the `done` rows, for effects that are averaged over them."""
    arms: ArmCounts | None = later(2)
    """How the `done` rows fall into the arms of an intended split."""
    ranges: tuple[SeenRange, ...] = later(2, ())
    """Where the `done` rows lie for each spline."""
    targets: Targets | None = later(2)
    """What the statistics need of the `done` rows' targets."""

    @property
    def n(self) -> int:
        return self.done + sum([len(rows.y) for rows in self.pending])


class FitInputs(NamedTuple):
    """What an algorithm needs for a result now: its state, and the unfinished block in working columns."""

    layout: Layout
    terms: tuple[str, ...]
    problem: Problem
    state: Record | None
    tail: Block
    clock: Clock | None
    """After the tail."""
    parts: Sequence[Rows]
    """The rows of the tail, as they were read."""


class BlockFeeder(Generic[A]):
    """Feeds rows to an algorithm in its own blocks. It holds settings and a cache only."""

    _coder: Coder | None = None

    def __init__(
        self,
        schema: Schema,
        algorithm: A,
        setup: Setup,
        constraints: Constraints | None,
        experiment: Experiment | None = None,
    ) -> None:
        """`experiment` is None if the algorithm's fit is never reported, as with the drift alarms'."""
        self.experiment = experiment
        self.schema, self.algorithm, self.setup, self.constraints = schema, algorithm, setup, constraints
        self._last: tuple[Layout, float, tuple[str, ...], Problem] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None, "_coder": None}

    def room(self, track: Progress) -> int:
        """How many more rows complete the unfinished block."""
        layout = track.layout
        size = self.algorithm.block_size(track.done, layout.width, layout.sparse)
        return max(size, _COUNTED_BLOCK * self.setup.copies) - (track.n - track.done)

    def problem(self, layout: Layout, variables: Variables) -> tuple[tuple[str, ...], Problem]:
        """The reported terms of `layout`, and the problem in its working columns."""
        sign, last = self.schema.sign(variables), self._last
        if last and last[1] == sign and (last[0] is layout or last[0].same_as(layout)):
            return last[2:]
        terms, transform = self.schema.report(layout, variables)
        bound = None
        if self.constraints is not None:
            bound = self.constraints.bind(terms, transform, self.schema.references(layout, variables))
        problem = Problem(self.setup, layout.width, transform, layout.constant, bound)
        if (joint := problem.family.joint) is not None:
            terms, problem = with_predictors(joint, self.schema, layout, variables, terms, problem)
        if sign < 0:
            problem = replace(problem, setup=replace(self.setup, loss=problem.family.mirrored()))
        if parts := parts_of(self.schema, layout, variables):
            terms, instruments = tuple(terms[k] for k in parts.terms), transform[parts.instruments]
            problem = replace(problem, transform=transform[parts.terms], endogenous=parts.endogenous)
            problem = (
                replace(problem, instruments=instruments) if len(instruments) or parts.endogenous else problem
            )
        self._last = layout, sign, terms, problem
        return terms, problem

    def check(self, variables: Variables) -> None:
        """Raise if constraints or contrasts cannot fit `variables`, before the rows with them are taken."""
        contrasts = self.experiment.contrasts if self.experiment else ()
        if self.constraints is not None or contrasts:
            layout = Layout().extended(variables, self.schema.pieces(variables))
            terms, _ = self.problem(layout, variables) if layout.width else ((), None)
            if self.schema.text is not None:
                if self.constraints is not None:
                    self.constraints.check_names(terms, variables.categories)
                for text in contrasts:
                    check_names(text, terms, variables.categories)

    def inputs(
        self,
        track: Progress,
        variables: Variables,
        more: Sequence[Rows] = (),
        settled: int | None = None,
        coded: bool = False,
    ) -> FitInputs:
        """`track` followed by `more`. A first layout is centred on the first `settled` rows, or on all.

        With `coded`, the tail's columns may be `Coded`.
        """
        parts, layout, tail = [*track.pending, *more], track.layout, no_rows(track.layout.width)
        if parts:
            if not (layout.has_all(variables) or all(map(layout.covers, parts))):
                parts = [rows := parts[0] if len(parts) == 1 else joined(parts)]
                centre_on = rows[:settled] if self.algorithm.centred else None
                layout = self.schema.grown(layout, variables, rows, centre_on)
            tail = (self._coder_of(layout) if coded else layout).block(*parts)
            if tail.offset is not None and self.schema.sign(variables) < 0:
                tail = replace(tail, offset=-tail.offset)
        terms, problem = self.problem(layout, variables)
        state = self.algorithm.init(problem) if track.state is None and layout.width else track.state
        clock, timed = track.clock, self.setup.timed
        if self.algorithm.keeps_time and (times := (tail.others or {}).get(TIME)) is not None:
            clock, ticks = (clock or Clock()).read(times, self.setup.half_life if timed else None)
            tail = stamped(tail, ticks) if timed else tail
        return FitInputs(
            layout, terms, replace(problem, clock=clock) if timed else problem, state, tail, clock, parts
        )

    def _coder_of(self, layout: Layout) -> Coder:
        coder = self._coder
        if coder is None or coder.layout is not layout:
            coder = self._coder = Coder(layout)
        return coder

    def counted(
        self, track: Progress, variables: Variables, inputs: FitInputs, theta: Array | None
    ) -> Progress:
        """`track` with the tail of `inputs` among its done rows, and with the state of `inputs`.

        `theta` is an estimate from all those rows, which may be rough.
        """
        tail, covariates, arms = inputs.tail, track.covariates, track.arms
        targets = track.targets
        if self.experiment is not None and len(tail):
            covariates = covariates or Covariates()
            factor, shares = ages(tail, self.setup)
            newest = Targets.of(tail, inputs.problem.family, shares)
            targets = newest if targets is None else targets.faded(factor).merged(newest)
            if inputs.layout.width and self._averages(covariates, variables, inputs):
                faded = tail if shares is None else replace(tail, weight=tail.weights * shares)
                covariates = self._sampled(covariates, factor, faded, inputs.parts, variables, theta)
            if (split := self.experiment.split) is not None:
                arms = split.counted(arms, self.schema, variables, inputs.parts)
        ranges = functools.reduce(merged_ranges, map(inputs.layout.ranges, inputs.parts), track.ranges)
        done, had_offsets = track.done + len(tail), track.had_offsets or tail.offset is not None
        return Progress(
            inputs.layout,
            inputs.state,
            done,
            (),
            had_offsets,
            inputs.clock,
            covariates,
            arms,
            ranges,
            targets,
        )

    def _sampled(
        self,
        covariates: Covariates,
        factor: float,
        block: Block,
        parts: Sequence[Rows],
        variables: Variables,
        theta: Array | None,
    ) -> Covariates:
        """`covariates` faded by `factor`, and with `parts`, which are `block` in working columns."""
        assert isinstance(self.setup.loss, Family)
        sign = self.schema.sign(variables)
        slopes = Slopes(self.setup.loss.link, self.schema.sources(variables), variables, sign)
        moment, sums = slopes.moment(block.x, theta), None
        if moment or slopes.sources.smooth or slopes.sources.only_crossed:
            offset = None if block.offset is None else sign * block.offset
            sums = slopes.sums(parts, block.x, block.weight, offset, moment)
        return covariates.added(parts, factor, block, sums, moment)

    def _averages(self, covariates: Covariates, variables: Variables, inputs: FitInputs) -> bool:
        """Whether any effect could need an average over the rows. None does in a linear model of plain
        measurements, which is also so quick that keeping the sample would slow it by a fifth."""
        if not self.algorithm.samples_rows:
            return True  # Intervals for a single target need the residuals of some sample.
        plain = inputs.layout.origin is not None and inputs.problem.family.link == IDENTITY
        plain = plain and not self.schema.sources(variables).smooth
        return not (plain and len(covariates.sums) == inputs.layout.width and covariates.has_no_arm)

    def closed(self, track: Progress, variables: Variables, more: Sequence[Rows] = ()) -> Progress:
        """`track` after its pending rows and `more` as one block."""
        coded = self.algorithm.takes_codes and self.setup.covariance.takes_codes
        inputs = self.inputs(track, variables, more, coded=coded)
        if not len(inputs.tail):
            return track
        state, theta = inputs.state, None
        if inputs.layout.width:
            state = self.algorithm.update(state, inputs.tail, inputs.problem)
            if isinstance(self.algorithm, RowAlgorithm):
                theta = self.algorithm.rough(state, inputs.problem)
        return self.counted(track, variables, inputs._replace(state=state), theta)

    def pushed(self, track: Progress, variables: Variables, rows: Rows) -> Progress:
        """`track` after `rows`, of which it keeps no reference."""
        start = 0
        while len(rows) - start >= (room := self.room(track)):
            track = self.closed(track, variables, [rows[start : start + room]])
            start += room
        if start == len(rows):
            return track
        kept = track.pending if len(track.pending) < _MOST_PARTS else ()
        return replace(track, pending=(*kept, joined([*track.pending[len(kept) :], rows[start:]])))


MethodFeeder: TypeAlias = BlockFeeder[RowAlgorithm[Any]]
