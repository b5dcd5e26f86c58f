"""The multinomial likelihood, for a target of any number of labels."""

from __future__ import annotations

from typing import NoReturn

from streaminfer.families._base import Family
from streaminfer.families._joint import JointLoss, Local
from streaminfer.families._links import SOFTMAX
from streaminfer.families._numpy import Array, np


class _LabelLoss(JointLoss):
    """A row has a predictor for each label, and its target is its own label's place among them."""

    def local(self, eta: Array, y: Array) -> Local:
        own = np.arange(len(y)), y.astype(np.intp)
        eta = eta - eta.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(eta, -300.0))
        total = shares.sum(axis=1)
        shares /= total[:, None]
        first = shares.copy()
        first[own] -= 1.0
        return Local(np.log(total) - eta[own], first, shares, np.full(len(y), -1.0), shares)

    def pattern(self, eta: Array, y: Array, spent: float) -> Local:
        possible = SOFTMAX.mean(eta) >= spent
        possible[np.arange(len(y)), y.astype(np.intp)] = True
        count = possible.sum(axis=1, keepdims=True)
        shares = possible * (count > 1) / count
        return Local(np.zeros(len(y)), 0 * shares, shares, np.full(len(y), -1.0), shares)


class Multinomial(Family):
    """`log(sum(exp(eta))) - eta[y]`. Its `eta` is rows by labels."""

    name = "multinomial"
    link = SOFTMAX
    target_rule = "a label"
    many_labels = True
    counts = True

    @property
    def joint(self) -> JointLoss:
        return _LabelLoss()

    def value(self, eta: Array, y: Array) -> Array:
        return self.joint.local(eta, y).value

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        local = self.joint.local(eta, y)
        return local.first, local.curvature

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> NoReturn:
        raise TypeError("The multinomial loss has a predictor for each label, and not just one.")

    def least(self, y: Array) -> Array:
        return np.zeros(len(y))

    def saturated(self, y: Array) -> Array:
        return np.zeros(len(y))

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        """Of the labels 0, 1 and 2. The last two both have the predictor `eta`."""
        return 1.0 * (eta[:, None] * [0, 1, 1] + generator.gumbel(size=(len(eta), 3))).argmax(axis=1)
