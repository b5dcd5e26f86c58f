"""Which features moved, when, and by how much.

The sums of a feature come in consecutive batches. Each edge between batches splits the stream in two, and
the edge at which the two means differ most clearly is taken. The difference is judged against how much the
batches vary within each side, so that dependent rows are allowed for.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from streaminfer._block import Array, widened
from streaminfer._watching._features import FeatureSums, FeatureTerm
from streaminfer.inference._monitor_snapshot import Move

_FALSE_MOVES = 0.002
"""The chance, at one look, that steady features show any move, before the least change is asked for."""
_FEWEST_BATCHES, _FEWEST_ROWS = 2, 30
_LEAST_SIZE = 0.1


def moves(
    features: FeatureSums, terms: list[FeatureTerm], rows: int, min_change: float | Mapping[str, float]
) -> tuple[Move, ...]:
    """The terms that moved by `min_change` or more in `rows` rows, the largest move first."""
    found = [move for term in terms if (move := _move(features, term, rows, _FALSE_MOVES / len(terms)))]
    least = [least_move(min_change, move.feature, move.term) for move in found]
    found = [m for m, (a, b) in zip(found, least, strict=True) if abs(m.change) >= a and abs(m.size) >= b]
    return tuple(sorted(found, key=lambda move: -abs(move.size)))


def least_move(min_change: float | Mapping[str, float], feature: str, term: str) -> tuple[float, float]:
    """The least move of a term that matters: in its own units, and in standard deviations of its rows."""
    if not isinstance(min_change, Mapping):
        return 0.0, min_change
    size = min_change.get(term, min_change.get(feature))
    return (0.0, _LEAST_SIZE) if size is None else (size, 0.0)


def _move(features: FeatureSums, term: FeatureTerm, rows: int, chance: float) -> Move | None:
    from scipy.special import stdtr

    sums = features.sums
    among, batches = term.among(len(sums.totals)), widened(sums.batches.sums, len(sums.totals))
    used = np.flatnonzero(batches @ among > 1e-9 * batches[:, 0])
    if len(used) < 4 * _FEWEST_BATCHES:
        return None
    total, weight = batches[used, term.column], batches[used] @ among
    counts = sums.batches.counts[used] * weight / batches[used, 0]
    # A batch's total has the variance of one row times its `noise`.
    noise = weight**2 / counts
    totals, weights, noises, sizes = map(_sides, (total, weight, noise, counts))
    means, spreads = totals / weights, noises / weights**2
    clarity = (means[1] - means[0]) ** 2 / spreads.sum(axis=0) * (sizes.min(axis=0) >= _FEWEST_ROWS)
    clarity[: _FEWEST_BATCHES - 1] = clarity[len(clarity) - _FEWEST_BATCHES + 1 :] = 0.0
    edge = int(clarity.argmax())
    mean, change = means[:, edge], float(means[1, edge] - means[0, edge])

    squares = among @ sums.moment @ among
    second, first = (
        sums.moment[term.column] @ row / squares for row in (np.eye(1, len(among), term.column)[0], among)
    )
    overall = second - first**2
    if not (clarity[edge] > 0 and overall > 1e-13 * second):
        return None
    within = max(overall - change**2 * noises[:, edge].prod() / noise.sum() ** 2, 1e-6 * overall)
    scatter = (total - weight * np.where(np.arange(len(used)) > edge, mean[1], mean[0])) ** 2 / noise
    own = [part.sum() / (len(part) - 1) for part in np.split(scatter, [edge + 1])]
    least = max(within, scatter.sum() / (len(used) - 2), 0 if term.kind == "mean" else max(mean * (1 - mean)))
    std_error = float(np.sqrt(np.maximum(own, least) @ spreads[:, edge]))
    if not 2 * stdtr(len(used) - 2, -abs(change) / std_error) < chance / len(used):
        return None
    before, after = (mean + features.origin(term)).tolist()
    start = rows - int(sums.batches.counts[used[edge + 1] :].sum()) + 1
    return Move(term.feature, term.term, start, before, after, change, std_error, change / within**0.5)


def _sides(values: Array) -> Array:
    """The sums before and after each edge: 2 by edges."""
    return np.array([values.cumsum()[:-1], values[::-1].cumsum()[-2::-1]])
