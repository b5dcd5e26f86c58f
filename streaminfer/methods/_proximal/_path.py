"""The mean of a stretch of iterates, and the wandering of their running mean."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record


@record("proximal-bridge")
class Bridge:
    """Sums over k of `B_k`, `k B_k` and `B_k B_k'`, where `B_k = k (m_k - m_n)` for the running mean `m`."""

    total: Array
    moment: Array
    square: Array

    def moved(self, count: int, level: Array, slope: Array) -> Bridge:
        """The sums after `level + k * slope` is added to each `B_k`."""
        first, second = count * (count + 1) / 2, count * (count + 1) * (2 * count + 1) / 6
        total, moment = count * level + first * slope, first * level + second * slope
        half = np.outer(self.total + total / 2, level) + np.outer(self.moment + moment / 2, slope)
        return Bridge(self.total + total, self.moment + moment, self.square + half + half.T)


@record("proximal-path")
class Path:
    """Stretches add up in order. `bridge` is kept only for random scaling."""

    count: int
    mean: Array
    bridge: Bridge | None = None

    @staticmethod
    def of(points: Array) -> Path:
        mean = points.mean(axis=0)
        gaps = np.cumsum(points - mean, axis=0)
        bridge = Bridge(gaps.sum(axis=0), np.arange(1.0, len(points) + 1) @ gaps, gaps.T @ gaps)
        return Path(len(points), mean, bridge)

    def __add__(self, later: Path) -> Path:
        count = self.count + later.count
        mean = self.mean + (later.mean - self.mean) * (later.count / count)
        if self.bridge is None or later.bridge is None:
            return Path(count, mean)
        a = self.bridge.moved(self.count, np.zeros(len(mean)), self.mean - mean)
        b = later.bridge.moved(later.count, self.count * (self.mean - mean), later.mean - mean)
        moment = a.moment + b.moment + self.count * b.total
        return Path(count, mean, Bridge(a.total + b.total, moment, a.square + b.square))

    def widened(self, width: int) -> Path:
        old = self.bridge
        bridge = old and Bridge(
            padded(old.total, width), padded(old.moment, width), padded(old.square, width)
        )
        return Path(self.count, padded(self.mean, width), bridge)
