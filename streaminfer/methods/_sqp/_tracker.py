"""Predictions from the mean of the safeguarded iterates, between two factorisations of the Newton system.

That mean weights each iterate by its row's Hessian. So it is a weighted least squares fit in which a row's
target is its own predictor just after its step, and one more row is a rank-one update.
"""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Block, gram, packed
from streaminfer._loops import Stepper
from streaminfer.families._base import Family
from streaminfer.methods._base import Tracker


class MeanTracker:
    """`mean` after `rows`, whose predictors after their steps were `landed`. `walker` takes further steps.

    `basis` spans the constraints' tangent space, and whitens the Hessian of the rows before `rows`.
    """

    def __init__(
        self,
        walker: Tracker,
        loss: Family,
        mean: Array,
        basis: Array,
        rows: Block,
        landed: Array,
        lead: int,
        origin: Array,
    ) -> None:
        curvatures = rows.weights * loss.derivatives(rows.predictor(mean), rows.y)[1]
        information = np.eye(basis.shape[1]) + gram(rows.x @ basis, curvatures)
        values, vectors = np.linalg.eigh(information)
        root = basis @ vectors / np.sqrt(np.maximum(values, 1.0))
        self.theta = mean + root @ ((rows.x.T @ (curvatures * (landed - rows.x @ mean))) @ root)
        inverse = packed(root @ root.T)
        stepper = Stepper(np.ones(len(mean)), lead, origin, self.theta, inverse, packed(mean), inverse)
        self.at, self._absorb, self._reach = stepper.load, stepper.absorb, stepper.reach
        self._step, self._landed = walker.add, walker.at
        self._derivatives = None if loss.quadratic else loss.for_rows.derivatives

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float) -> bool:
        if not self._step(data, start, y, weight, offset):
            return False
        gap = self.at(data, start) - self._landed(data, start)
        if self._derivatives is not None:
            weight *= self._derivatives(self._reach()[0] + offset, y)[1]
        self._absorb(weight * gap, weight)
        return True
