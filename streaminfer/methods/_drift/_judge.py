"""The tests of one check: whether any window of the epoch differs from the rows before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, stacked
from streaminfer.methods._drift._alarms import DriftAlarms, critical_values, least_changes, matters
from streaminfer.methods._drift._epoch import Epoch, Mark
from streaminfer.methods._drift._explain import explain, is_separation
from streaminfer.methods._drift._inflation import PART
from streaminfer.methods._drift._moves import WatchProblem
from streaminfer.methods._drift._places import Change
from streaminfer.methods._drift._score_test import ScoreTest
from streaminfer.methods._drift._sums import DriftSums, row_forms
from streaminfer.methods._drift._wander import Wander

_BORNE_OUT = 3.0


@dataclass(frozen=True)
class Verdict:
    strict: float
    lenient: float
    change: Change | None = None
    dependent: bool = False
    """Whether the rows were seen to depend on one another."""


def judge(
    settings: DriftAlarms, epoch: Epoch, wander: Wander, inverse: Array, problem: WatchProblem
) -> Verdict:
    marks, now, directions = epoch.due(), epoch.now, problem.directions(inverse)
    strict, lenient = critical_values(settings, max(now.blocks - 1, 1), max(len(marks), 1), len(directions))
    if not marks:
        return Verdict(strict, lenient)
    test = ScoreTest(
        now.sums, DriftSums.stacked([m.sums for m in marks]), epoch.least_dispersion(problem), inverse
    )
    if not test.may_exceed(directions, strict) or not (z := test.statistics(directions)).max() > strict:
        return Verdict(strict, lenient)

    before = np.array([mark.rows for mark in marks])
    after = now.rows - before
    mixes = row_forms(directions, test.after.hessian) / row_forms(directions, test.before.hessian)
    mixes *= (before / after)[:, None]
    # Where a level is scarce, its free test is made of other terms' scores, and so has their dependence.
    free = mixes[:, len(problem.moves) :]
    np.maximum(free, 1 / free, out=free)
    inflation = wander.measured(after // PART, np.minimum(before, after) / PART)
    inflation = inflation.borrowed(mixes)
    stands = inflation.upholds(z, before * after / now.rows, wander.persists(after // PART), strict, lenient)
    dependent = bool(inflation.dependent.any())
    z = np.where(stands & (z > strict), z, 0.0)
    if not z.any():
        return Verdict(strict, lenient, None, dependent)
    window, index = np.unravel_index(z.argmax(), z.shape)
    change = _change(settings, epoch, problem, marks[window], directions[index], inflation.likely[window])
    if change and not dependent and len(change.terms) == 1:
        # The sums of a curved loss are rough for a rare level, so a fresh fit must bear them out.
        change = change if abs(change.sizes[0]) > _BORNE_OUT * change.std_errors[0] else None
    return Verdict(strict, lenient, change, dependent)


def _change(
    settings: DriftAlarms, epoch: Epoch, problem: WatchProblem, mark: Mark, direction: Array, factors: Array
) -> Change | None:
    """The change behind a test that rejects, if it is one and if it matters."""
    if is_separation(epoch, problem, mark, direction):
        return None
    change = explain(epoch, problem, mark, direction, factors)
    if not settings.min_change:
        return change
    least = least_changes(
        settings, problem.names, lambda: problem.spreads(stacked(epoch.recent, problem.width))
    )
    kept = matters(np.array(change.sizes), np.array(change.std_errors), least[list(change.terms)])
    return change.only(kept) if kept.any() else None
