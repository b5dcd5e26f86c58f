"""A regression's alarms as an algorithm on blocks, each of which is the rows of one or more checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, segment_sums, stacked
from streaminfer._records import later, record
from streaminfer.inference._fit import Alarm
from streaminfer.methods._base import BlockAlgorithm, Problem
from streaminfer.methods._drift._alarms import DriftAlarms
from streaminfer.methods._drift._epoch import Epoch, advance, new_epoch, owned
from streaminfer.methods._drift._inflation import PART
from streaminfer.methods._drift._judge import Verdict, judge
from streaminfer.methods._drift._moves import WatchProblem
from streaminfer.methods._drift._places import Change, Place, continues, rearmed
from streaminfer.methods._drift._screen import WINDOWS, Screen
from streaminfer.methods._drift._summarise import Summary
from streaminfer.methods._drift._sums import DriftSums, row_forms
from streaminfer.methods._drift._wander import Wander

# While the screen is quiet, rows wait to be summed together: up to this many, and an eighth of the epoch.
_MOST_HELD = 8000


@record("drift-watch")
class Watch:
    """The state of `DriftAlarms`, after `rows` rows that count."""

    rows: int = 0
    epoch: Epoch | None = None
    change: Change | None = None
    """Only version 1 checkpoints have it."""
    wander: Wander | None = later(2)
    screen: Screen | None = later(2)
    held: tuple[Block, ...] = later(2, ())
    """The newest rows, which have passed the screen and are not in the epoch yet."""
    last: Alarm | None = later(2)
    """The newest change, even if it only continued the one before."""
    raised: tuple[Alarm, ...] = later(2, ())
    """The alarms of the last update."""


class DriftWatcher(BlockAlgorithm[Watch]):
    """Runs the checks of a `DriftAlarms`. The result is the same however many come in one block."""

    keeps_time = False

    def __init__(self, settings: DriftAlarms) -> None:
        self.settings = settings

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        # A check costs width**3, so a wide model spreads it over more rows.
        return max(int(self.settings.every), min(width * width // 16, 16_000))

    def checks_to_go(self, state: Watch, size: int) -> int:
        """How many more checks of `size` rows may pass before the full tests are due."""
        if state.epoch is None or state.screen is None:
            return 1
        done = state.epoch.now.blocks
        stride = 1 << (max(min(done // 8, _MOST_HELD // size), 1).bit_length() - 1)
        return max(stride - done % stride - sum(map(len, state.held)) // size, 1)

    def init(self, problem: Problem) -> Watch:
        return Watch()

    def update(self, state: Watch, block: Block, problem: Problem) -> Watch:
        assert isinstance(problem, WatchProblem)
        size = min(self.block_size(state.rows, problem.width, False), len(block))
        state = replace(state, change=None, raised=())
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            while len(block):
                state, used = self._screened(state, block, size, problem)
                block = block[used:]
        return state

    def _screened(self, state: Watch, block: Block, size: int, problem: WatchProblem) -> tuple[Watch, int]:
        """The state after the first rows of `block`, up to the next full tests, and how many those are."""
        epoch, screen, due = state.epoch, state.screen, self.checks_to_go(state, size)
        if epoch is None or screen is None or state.wander is None or state.wander.names != problem.tests:
            held = [stacked(state.held, problem.width)] if state.held else []
            return self._tested(state, [*held, block[:size]], size, size, problem), size
        block = block[: due * size]
        if due == 1 and not state.held:
            return self._tested(state, [block], size, size, problem), size
        slopes = epoch.loss(problem).derivatives(block.predictor(epoch.theta), block.y)[0]
        slopes = slopes if block.weight is None else slopes * block.weight
        sums = segment_sums(block.x, slopes, size) @ screen.directions.T
        quiet = screen.quiet_checks(sums, size)
        if quiet == len(sums) < due:
            held = [*state.held, owned(block)]
            state = replace(
                state, rows=state.rows + len(block), screen=screen.extended(sums), held=tuple(held)
            )
            return state, len(block)
        used = min(quiet + 1, len(sums)) * size
        rows = stacked([*state.held, block[:used]], problem.width) if state.held else block[:used]
        # If the screen has tripped, each check gets a mark of its own, so that short windows can be tested.
        pieces = [rows] if quiet == due else [rows[k : k + size] for k in range(0, len(rows), size)]
        return self._tested(state, pieces, used, size, problem), used

    def _tested(
        self, state: Watch, pieces: Sequence[Block], new: int, size: int, problem: WatchProblem
    ) -> Watch:
        """The state with the held rows and `new` more, which together are `pieces`, after the full tests."""
        rows, epoch = state.rows + new, state.epoch or new_epoch(pieces[0], problem)
        wander = (state.wander or Wander.empty()).renamed(problem.tests)
        state = replace(state, rows=rows, held=())
        history = np.zeros((0, len(problem.tests)))
        if state.screen is not None and state.wander is wander:
            history = state.screen.sums[
                : max(len(state.screen.sums) - (sum(map(len, pieces)) - new) // size, 0)
            ]
        try:
            for piece in pieces:
                checks = max(len(piece) // size, 1)
                epoch, summary = advance(epoch, piece, problem, checks)
                if not np.isfinite(
                    epoch.now.sums.noise.trace() + epoch.now.sums.pull.sum() + epoch.theta.sum()
                ):
                    raise FloatingPointError
                directions, parts, variance = _standardised(epoch, summary, piece, problem)
                wander = wander.extended(parts, variance, len(piece) / epoch.now.rows)
                starts = np.arange(checks) * len(parts) // checks
                history = np.vstack([history, np.add.reduceat(parts, starts)])[-WINDOWS[-1] :]
            verdict = judge(self.settings, epoch, wander, summary.inverse, problem)
        except (np.linalg.LinAlgError, FloatingPointError):
            # Values so extreme that the sums overflow leave nothing to compare later rows with.
            return replace(state, epoch=None, screen=None)
        if verdict.change is None:
            screen = Screen(directions, _limits(verdict, wander, size), history)
            return replace(state, epoch=epoch, wander=wander, screen=screen)
        alarm = verdict.change.alarm(problem.names, rows, Place.of(pieces[-1].others, len(pieces[-1]) - 1))
        raised = state.raised if (more := continues(state.last, alarm)) else (*state.raised, alarm)
        wander = rearmed(wander, verdict.change, alarm, None if more else state.last, verdict.dependent)
        return Watch(rows, wander=wander, last=alarm, raised=raised)


def _standardised(
    epoch: Epoch, summary: Summary, block: Block, problem: WatchProblem
) -> tuple[Array, Array, Array]:
    """The tests' directions, at a variance of 1 a row; each part's score along them, and its variance."""
    directions, least = problem.directions(summary.inverse), epoch.least_dispersion(problem)

    def variances(sums: DriftSums) -> Array:
        own = row_forms(directions, sums.noise)
        return np.maximum(own, least * row_forms(directions, sums.hessian) if least else 0.0)

    typical = variances(epoch.now.sums) / epoch.now.rows
    directions = directions / np.sqrt(np.where(typical > 1e-300, typical, np.inf))[:, None]
    parts = segment_sums(block.x, summary.slopes, PART) @ directions.T
    return directions, np.nan_to_num(parts), np.nan_to_num(variances(summary.sums)) / len(parts)


def _limits(verdict: Verdict, wander: Wander, size: int) -> Array:
    """What the screen's statistics must pass, until the next full tests."""
    if not verdict.dependent:
        return np.full((len(WINDOWS), 1), verdict.strict)
    spans = WINDOWS * size // PART
    return wander.measured(spans, spans).needed(verdict.strict, verdict.lenient)
