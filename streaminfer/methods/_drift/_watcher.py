"""A regression's alarms as an algorithm on blocks, each of which is the rows of one or more checks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, stacked
from streaminfer._records import later, record
from streaminfer.inference._fit import Alarm
from streaminfer.methods._base import BlockAlgorithm, Problem
from streaminfer.methods._drift._alarms import DriftAlarms
from streaminfer.methods._drift._epoch import Epoch, Step, advance, is_kept, new_epoch
from streaminfer.methods._drift._inflation import PART
from streaminfer.methods._drift._judge import Verdict, judge
from streaminfer.methods._drift._moves import WatchProblem
from streaminfer.methods._drift._places import Change, Place, continues, rearmed
from streaminfer.methods._drift._screen import WINDOWS, Screen
from streaminfer.methods._drift._stretch import Stretch, owned
from streaminfer.methods._drift._sums import DriftSums, row_forms
from streaminfer.methods._drift._wander import Wander

# While the screen is quiet, rows wait to be summed together: up to this many, and an eighth of the epoch.
# Wide rows stop at so many cells, but no sooner than at the lesser number of rows.
_MOST_HELD, _HELD_CELLS, _WIDE_HELD = 32_000, 2**20, 8000


@record("drift-watch")
class Watch:
    """The state of `DriftAlarms`, after `rows` rows that count."""

    rows: int = 0
    epoch: Epoch | None = None
    change: Change | None = None
    """Only version 1 checkpoints have it."""
    wander: Wander | None = later(2)
    screen: Screen | None = later(2)
    held: Stretch | None = later(2)
    """The newest rows, which have passed the screen and are not in the epoch yet."""
    last: Alarm | None = later(2)
    """The newest change, even if it only continued the one before."""
    raised: tuple[Alarm, ...] = later(2, ())
    """The alarms of the last update."""

    @property
    def held_rows(self) -> int:
        return sum(map(len, self.held.blocks)) if self.held else 0


class DriftWatcher(BlockAlgorithm[Watch]):
    """Runs the checks of a `DriftAlarms`. The result is the same however many come in one block."""

    keeps_time = False
    takes_codes = True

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
        most = min(max(_HELD_CELLS // len(state.epoch.theta), _WIDE_HELD), _MOST_HELD)
        stride = 1 << (max(min(done // 8, most // size), 1).bit_length() - 1)
        return max(stride - done % stride - state.held_rows // size, 1)

    def init(self, problem: Problem) -> Watch:
        return Watch()

    def update(self, state: Watch, block: Block, problem: Problem) -> Watch:
        assert isinstance(problem, WatchProblem)
        size = min(self.block_size(state.rows, problem.width, False), len(block))
        state = replace(state, change=None, raised=())
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            while True:
                state, used = self._screened(state, block, size, problem)
                if used >= len(block):
                    return state
                block = block[used:]

    def _screened(self, state: Watch, block: Block, size: int, problem: WatchProblem) -> tuple[Watch, int]:
        """The state after the first rows of `block`, up to the next full tests, and how many those are."""
        epoch, screen, due = state.epoch, state.screen, self.checks_to_go(state, size)
        held = list(state.held.blocks) if state.held else []
        if epoch is None or screen is None or state.wander is None or state.wander.names != problem.tests:
            held = [stacked(held, problem.width)] if held else []
            return self._tested(state, [*held, block[:size]], size, size, problem), size
        if due == 1 and not held:
            return self._tested(state, [block[:size]], size, size, problem), size
        block = block[: due * size] if len(block) > due * size else block
        checks, stretch = len(block) // size, Stretch.of(epoch.loss(problem), block, epoch.theta, size)
        sums = _by_check(stretch.parts, checks) @ screen.directions.T
        quiet = screen.quiet_checks(sums, size)
        if quiet == due:
            return self._tested(state, [stretch.after(state.held)], len(block), size, problem), len(block)
        if quiet == checks:
            stretch = replace(stretch, blocks=(owned(block),)).after(state.held)
            state = replace(state, rows=state.rows + len(block), screen=screen.extended(sums), held=stretch)
            return state, len(block)
        # The screen has tripped. The rows are cut at every mark that would be kept, to test short windows.
        used = (quiet + 1) * size
        rows = stacked([*held, block[:used]], problem.width)
        first, count = epoch.now.blocks, len(rows) // size
        cuts = [0, *(k for k in range(1, count) if is_kept(first + k, first + count)), count]
        pieces = [rows[start * size : stop * size] for start, stop in itertools.pairwise(cuts)]
        return self._tested(state, pieces, used, size, problem), used

    def _tested(
        self, state: Watch, pieces: Sequence[Block | Stretch], new: int, size: int, problem: WatchProblem
    ) -> Watch:
        """The state with the held rows and `new` more, which together are `pieces`, after the full tests."""
        if (epoch := state.epoch) is None:
            assert isinstance(pieces[0], Block)
            epoch = new_epoch(pieces[0], problem)
        rows, wander = state.rows + new, (state.wander or Wander.empty()).renamed(problem.tests)
        history = np.zeros((0, len(problem.tests)))
        if state.screen is not None and state.wander is wander:
            history = state.screen.sums[: max(len(state.screen.sums) - state.held_rows // size, 0)]
        state = replace(state, rows=rows, held=None)
        try:
            for piece in pieces:
                before, step = epoch.now, advance(epoch, piece, problem, size)
                epoch, now = step.epoch, step.epoch.now
                if not np.isfinite(now.sums.noise.trace() + now.sums.pull.sum() + epoch.theta.sum()):
                    raise FloatingPointError
                directions, parts, variance = _standardised(step, problem)
                wander = wander.extended(parts, variance, (now.rows - before.rows) / now.rows)
                history = np.concatenate([history, _by_check(parts, now.blocks - before.blocks)])[
                    -WINDOWS[-1] :
                ]
            verdict = judge(self.settings, epoch, wander, step.inverse, problem)
        except (np.linalg.LinAlgError, FloatingPointError):
            # Values so extreme that the sums overflow leave nothing to compare later rows with.
            return replace(state, epoch=None, screen=None)
        if verdict.change is None:
            screen = Screen(directions, _limits(verdict, wander, size), history)
            return replace(state, epoch=epoch, wander=wander, screen=screen)
        newest = epoch.recent[-1]
        alarm = verdict.change.alarm(problem.names, rows, Place.of(newest.others, len(newest) - 1))
        raised = state.raised if (more := continues(state.last, alarm)) else (*state.raised, alarm)
        wander = rearmed(wander, verdict.change, alarm, None if more else state.last, verdict.dependent)
        return Watch(rows, wander=wander, last=alarm, raised=raised)


def _by_check(parts: Array, checks: int) -> Array:
    each = len(parts) // checks
    return np.ones(each) @ parts.reshape(checks, each, -1)


def _standardised(step: Step, problem: WatchProblem) -> tuple[Array, Array, Array]:
    """The tests' directions, at a variance of 1 a row; each part's score along them, and its variance."""
    directions, least = problem.directions(step.inverse), step.epoch.least_dispersion(problem)

    def variances(sums: DriftSums) -> Array:
        own = row_forms(directions, sums.noise)
        return np.maximum(own, least * row_forms(directions, sums.hessian) if least else 0.0)

    typical = variances(step.epoch.now.sums) / step.epoch.now.rows
    directions = directions / np.sqrt(np.where(typical > 1e-300, typical, np.inf))[:, None]
    parts, variance = step.parts @ directions.T, variances(step.sums) / len(step.parts)
    if not np.isfinite(parts.sum() + variance.sum()):
        parts, variance = np.nan_to_num(parts), np.nan_to_num(variance)
    return directions, parts, variance


def _limits(verdict: Verdict, wander: Wander, size: int) -> Array:
    """What the screen's statistics must pass, until the next full tests."""
    if not verdict.dependent:
        return np.full((len(WINDOWS), 1), verdict.strict)
    spans = WINDOWS * size // PART
    return wander.measured(spans, spans).needed(verdict.strict, verdict.lenient)
