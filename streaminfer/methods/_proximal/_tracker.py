"""Predictions within a block: each row takes the very step that the block will take for it."""

from __future__ import annotations

from streaminfer._block import Array
from streaminfer._loops import twinned
from streaminfer.families._base import RowLoss
from streaminfer.methods._base import loaded_row
from streaminfer.methods._proximal._solvers import implicit_slope


@twinned
class ImplicitWalker:
    """A `Tracker` that moves `iterate`, and `mean` if there is one, in place.

    It takes as many rows as there are step `sizes`, and none that fills a column marked 1 in `unseen`. `mean`
    is that of `count` iterates. If `corrected`, each joins it less its preconditioned score, as in
    `_finite_step.weighted_average`. Its twin in C is in `_loops/_implicit.c`.
    """

    def __init__(
        self,
        loss: RowLoss,
        lead: int,
        origin: Array,
        metric: Array | None,
        sizes: Array,
        unseen: Array,
        iterate: Array,
        mean: Array | None,
        count: float,
        corrected: bool,
    ) -> None:
        self._loss, self._lead, self._origin, self._metric = loss, lead, origin, metric
        self._sizes, self._unseen = iter(sizes), unseen.nonzero()[0]
        self._iterate, self._count, self._corrected = iterate, count, corrected
        self.theta = iterate if mean is None else mean

    def at(self, data: bytes | bytearray, start: int, /) -> float:
        return float(loaded_row(data, start, self._lead, self._origin).dot(self.theta))

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float) -> bool:
        x, loss = loaded_row(data, start, self._lead, self._origin), self._loss
        if x[self._unseen].any() or (size := next(self._sizes, None)) is None:
            return False
        direction, size = x if self._metric is None else x.dot(self._metric), float(size) * weight
        eta, reach = float(x.dot(self._iterate)) + offset, size * max(float(x.dot(direction)), 0.0)
        landed = implicit_slope(loss, eta, y, reach, *loss.derivatives(eta, y))
        if reach > 0.0:
            self._iterate -= size * landed * direction
        if self.theta is not self._iterate:
            self._count += 1
            point = self._iterate - weight * landed * direction if self._corrected else self._iterate
            self.theta += (point - self.theta) / self._count
        return True
