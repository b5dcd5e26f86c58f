"""Once a change is noticed: when it began, which terms moved, and by how much."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from streaminfer._block import Array, stacked
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._drift._epoch import Epoch, Mark
from streaminfer.methods._drift._moves import WatchProblem
from streaminfer.methods._drift._places import Change, Place
from streaminfer.methods._drift._score_test import ScoreTest
from streaminfer.methods._drift._summarise import first_guess, summarise, weighted_derivatives
from streaminfer.methods._drift._sums import DriftSums

_MOST_TERMS = 30
# The chance that an alarm names, after the clearest term, one that did not move.
_NAMING_ERROR = 0.01
# A term is a rival of a named one if its squared z statistic in that one's place is this close.
_RIVAL_GAP = 4.0
# Rows whose scale has grown this many times cannot be fitted at the old one.
_STALE_SCALE = 10.0


def explain(epoch: Epoch, problem: WatchProblem, mark: Mark, direction: Array, factors: Array) -> Change:
    """Describe the change found after `mark` along `direction`. `factors` inflate each test's variance."""
    units, width = problem.moves, problem.width
    # A term is fitted beside some of the others, so its factor lies between those of its two tests.
    inflation = factors[: len(units)].copy()
    inflation[:width] = np.maximum(inflation[:width], factors[len(units) :])
    total, least = epoch.now.sums, epoch.least_dispersion(problem)
    inverse = whiten(total.hessian).inverse
    fits = [_loss_reduction(ScoreTest(total, other.sums, least, inverse), direction) for other in epoch.marks]
    start, place, sides = _refit(epoch, problem, int(np.argmax(fits)), direction)
    found = _moved_terms(sides, units, inflation, problem.constant)
    if not found[0]:
        found = _moved_terms(ScoreTest(total, mark.sums, least, inverse), units, inflation, problem.constant)
    return Change(epoch.now.rows - start, *found, place)


def is_separation(epoch: Epoch, problem: Problem, mark: Mark, direction: Array) -> bool:
    """Whether a seeming change is only a separated term on its way to infinity.

    Both sides are then fitted far better than yes-or-no outcomes can be.
    """
    if not (
        epoch.loss(problem).two_labels and all(np.isin(rows.y, (0.0, 1.0)).all() for rows in epoch.recent)
    ):
        return False
    least = epoch.least_dispersion(problem)
    sides = (mark.sums, epoch.now.sums - mark.sums)
    return all(direction @ (side.noise - 0.5 * least * side.hessian) @ direction < 0 for side in sides)


def _loss_reduction(test: ScoreTest, direction: Array) -> float:
    """The fall in the loss from a change along `direction`. Unlike a robust z, it peaks at a large change."""
    if not np.isfinite(test.variances(direction[None])[0]):
        return 0.0
    return float((direction @ test.score) ** 2 / (direction @ test.information() @ direction))


def _refit(
    epoch: Epoch, problem: Problem, best: int, direction: Array
) -> tuple[int, Place | None, ScoreTest]:
    """The row near mark `best` where the change began, its place, and the two sides of it.

    Where the rows since then are still at hand they are fitted afresh: sums taken at the old coefficients
    give a large change in a curved loss only to first order.
    """
    marks, now, least = epoch.marks, epoch.now, epoch.least_dispersion(problem)
    rows = stacked(epoch.recent, problem.width)
    first = now.rows - len(rows)
    if marks[best].rows < first:
        return marks[best].rows, marks[best].next, ScoreTest(now.sums, marks[best].sums, least)

    loss = epoch.loss(problem)
    slopes, curvatures = weighted_derivatives(loss, rows, epoch.theta)
    along = rows.x @ direction
    scores = np.cumsum((along * slopes)[::-1])[::-1]
    # A loss with a scale has no curvature far from the fit, but its bounded derivative measures as well.
    sizes, total = (slopes**2, now.sums.noise) if loss.scaled else (curvatures, now.sums.hessian)
    information = np.cumsum((along**2 * sizes)[::-1])[::-1]
    information *= 1.0 - information / (direction @ total @ direction)
    fits = scores**2 / np.where(information > 0, information, np.inf)
    low = max(marks[best - 1].rows if best else 0, first, 1) - first
    high = (marks[best + 1].rows if best + 1 < len(marks) else now.rows - 20) - first
    start = first + low + int(np.argmax(fits[low : max(high, low + 1)]))

    before = marks[best - 1] if best and marks[best].rows > start else marks[best]
    if before.rows > start and not first:
        sums = summarise(loss, rows[:start], DriftSums.empty(problem.width), epoch.theta).sums
        before = Mark(0, start, sums)
    after = rows[max(start, before.rows) - first :]
    theta, scale = first_guess(loss, after) if loss.scaled else (epoch.theta, 1.0)
    stale = loss.scaled and scale > _STALE_SCALE * epoch.scale
    late = summarise(loss.at(scale) if stale else loss, after, DriftSums.empty(problem.width), theta).sums
    early = before.sums
    if stale:
        # Curvature at a tiny scale would drown the other side. This keeps the fit and its variance.
        factor = min(1.0, 1e3 * late.hessian.trace() / early.hessian.trace())
        early = DriftSums(factor * early.hessian, factor * early.pull, factor**2 * early.noise)
    return start, Place.of(rows.others, start - first), ScoreTest(early + late, early, least)


def _moved_terms(
    test: ScoreTest, units: Array, inflation: Array, constant: int | None
) -> tuple[tuple[int, ...], tuple[float, ...], tuple[float, ...]]:
    """The fewest terms whose movement explains the difference, by forward selection, with their changes.

    Correlated columns can explain a change equally well. Such rivals are all named and fitted together, so
    that their standard errors show the doubt.
    """
    information = test.information()
    whitening = whiten(information, whiten(test.total.hessian).scale)
    basis = whitening.basis
    # In these coordinates the changes are the least-squares coefficients of `target` on the `columns`.
    columns, target = units @ information @ basis, test.score @ basis
    lengths = np.linalg.norm(columns, axis=1)
    usable = lengths > 1e-6 * np.linalg.norm(units * whitening.scale, axis=1)

    def evidence(given: list[int]) -> Array:
        frame = np.linalg.qr(columns[given].T)[0]
        left = columns - columns @ frame @ frame.T
        fresh = usable & (np.linalg.norm(left, axis=1) > 1e-9 * lengths)
        return np.where(fresh, (left @ target) ** 2 / test.variances(left @ basis.T), 0.0)

    def fit(terms: list[int]) -> tuple[Array, Array]:
        duals = np.linalg.pinv((columns[terms] / lengths[terms, None]).T) / lengths[terms, None]
        return duals @ target, np.sqrt(test.variances(duals @ basis.T) * inflation[terms])

    clear = NormalDist().inv_cdf(_NAMING_ERROR / (2 * len(units))) ** 2
    named: list[int] = []
    while len(named) < _MOST_TERMS:
        squares = evidence(named)
        if constant is not None:
            squares[constant] *= 1.0 + 1e-6
        # Which term fits best does not depend on how the terms wander; whether it is clear does.
        squares *= squares > (clear * inflation if named else 0.0)
        if not squares.any():
            break
        named.append(int(squares.argmax()))
    while len(named) > 1:
        squares = np.divide(*fit(named)) ** 2
        # The best single term gives way only if the others make it needless, not because it wanders.
        squares[0] *= inflation[named[0]]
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
        # On dependent rows a column far from zero often fits a shift of the level best, by chance.
        if constant is not None and constant not in named + rivals and squares[constant] > squares[term] / 2:
            doubtful = evidence([*others, constant])[term] < clear * inflation[term]
            if doubtful and evidence(named + rivals)[constant]:
                rivals.append(constant)
    if not named:
        return (), (), ()
    sizes, errors = fit(named + rivals)
    return tuple(named + rivals), tuple(sizes.tolist()), tuple(errors.tolist())
