"""Once a change is noticed: when it began, which terms moved, and by how much."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from streaminfer._block import Array, stacked
from streaminfer._records import record
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.monitor._epoch import Epoch, Mark
from streaminfer.monitor._summarise import summarise, weighted_derivatives
from streaminfer.monitor._sums import Split, Sums

_MOST_TERMS = 30
# The chance that an alarm names, after the clearest term, one that did not move.
_NAMING_ERROR = 0.01
# A term is a rival of a named one if its squared z statistic in that one's place is this close.
_RIVAL_GAP = 4.0


@record("drift-change")
class Change:
    """`rows` rows ago, the reported terms at the indices `terms` moved by `sizes`."""

    rows: int
    terms: tuple[int, ...]
    sizes: tuple[float, ...]
    std_errors: tuple[float, ...]


def explain(
    epoch: Epoch, problem: Problem, mark: Mark, direction: Array, units: Array, inflation: float
) -> Change:
    """Describe the change that was found after `mark` along `direction`.

    Each row of `units` moves one reported term by 1 and no other. Serial dependence multiplies variances by
    `inflation`.
    """
    total, least = epoch.now.sums, epoch.least_dispersion(problem)
    inverse = whiten(total.hessian).inverse
    fits = [_likelihood(Split(total, other.sums, least, inverse), direction) for other in epoch.marks]
    best = int(np.argmax(fits))
    start, sides = _refit(epoch, problem, best, direction)
    for split in (sides, Split(total, mark.sums, least, inverse)):
        found = _name(split, units, inflation, problem.constant)
        if found[0]:
            break
    return Change(epoch.now.rows - start, *found)


def _likelihood(split: Split, direction: Array) -> float:
    """The fall in the loss from a change along `direction`. Unlike a robust z, it peaks at a large change."""
    if not np.isfinite(split.variances(direction[None])[0]):
        return 0.0
    return float((direction @ split.score) ** 2 / (direction @ split.information() @ direction))


def _refit(epoch: Epoch, problem: Problem, best: int, direction: Array) -> tuple[int, Split]:
    """The row near mark `best` where the change began, and the two sides of it.

    Where the rows since then are still at hand they are fitted afresh: sums taken at the old coefficients
    give a large change in a curved loss only to first order.
    """
    marks, now, least = epoch.marks, epoch.now, epoch.least_dispersion(problem)
    rows = stacked(epoch.recent, problem.width)
    first = now.rows - len(rows)
    if marks[best].rows < first:
        return marks[best].rows, Split(now.sums, marks[best].sums, least)

    loss = epoch.loss(problem)
    slopes, curvatures = weighted_derivatives(loss, rows, epoch.theta)
    along = rows.x @ direction
    scores = np.cumsum((along * slopes)[::-1])[::-1]
    information = np.cumsum((along**2 * curvatures)[::-1])[::-1]
    information *= 1.0 - information / (direction @ now.sums.hessian @ direction)
    fits = scores**2 / np.where(information > 0, information, np.inf)
    low = max(marks[best - 1].rows if best else 0, first, 1) - first
    high = (marks[best + 1].rows if best + 1 < len(marks) else now.rows - 20) - first
    start = first + low + int(np.argmax(fits[low : max(high, low + 1)]))

    before = marks[best - 1] if best and marks[best].rows > start else marks[best]
    if before.rows > start and not first:
        sums = summarise(loss, rows[:start], Sums.empty(problem.width), epoch.theta).sums
        before = Mark(0, start, sums)
    after = rows[max(start, before.rows) - first :]
    sums = summarise(loss, after, Sums.empty(problem.width), epoch.theta).sums
    return start, Split(before.sums + sums, before.sums, least)


def _name(
    split: Split, units: Array, inflation: float, constant: int | None
) -> tuple[tuple[int, ...], tuple[float, ...], tuple[float, ...]]:
    """The fewest terms whose movement explains the split, by forward selection, with their changes.

    Correlated columns can explain a change equally well. Such rivals are all named and fitted together, so
    that their standard errors show the doubt.
    """
    information = split.information()
    whitening = whiten(information, whiten(split.total.hessian).scale)
    basis = whitening.basis
    # In these coordinates the changes are the least-squares coefficients of `target` on the `columns`.
    columns, target = units @ information @ basis, split.score @ basis
    lengths = np.linalg.norm(columns, axis=1)
    usable = lengths > 1e-6 * np.linalg.norm(units * whitening.scale, axis=1)

    def evidence(given: list[int]) -> Array:
        frame = np.linalg.qr(columns[given].T)[0]
        left = columns - columns @ frame @ frame.T
        fresh = usable & (np.linalg.norm(left, axis=1) > 1e-9 * lengths)
        return np.where(fresh, (left @ target) ** 2 / (inflation * split.variances(left @ basis.T)), 0.0)

    def fit(terms: list[int]) -> tuple[Array, Array]:
        duals = np.linalg.pinv((columns[terms] / lengths[terms, None]).T) / lengths[terms, None]
        return duals @ target, np.sqrt(inflation * split.variances(duals @ basis.T))

    clear = NormalDist().inv_cdf(_NAMING_ERROR / (2 * len(units))) ** 2
    named: list[int] = []
    while len(named) < _MOST_TERMS:
        squares = evidence(named)
        if constant is not None:
            squares[constant] *= 1.0 + 1e-6
        if not squares.max() > (clear if named else 0.0):
            break
        named.append(int(squares.argmax()))
    while len(named) > 1:
        squares = np.divide(*fit(named)) ** 2
        if squares.min() > clear:
            break
        del named[int(squares.argmin())]

    rivals: list[int] = []
    for term in named:
        others = [other for other in named if other != term]
        squares = evidence(others)
        for rival in np.argsort(-squares)[:4].tolist():
            close = squares[rival] > max(squares[term] - _RIVAL_GAP, clear)
            if close and evidence(named + rivals)[rival] and evidence([*others, rival])[term] < clear:
                rivals.append(rival)
    if not named:
        return (), (), ()
    sizes, errors = fit(named + rivals)
    return tuple(named + rivals), tuple(sizes.tolist()), tuple(errors.tolist())
