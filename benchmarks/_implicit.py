"""What the implicit SGD benchmarks share: the losses of Lee, Lee and Won, and Monte Carlo summaries."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from streaminfer.estimators._regressions import regression_for
from streaminfer.families._base import Family, setting


@dataclass(frozen=True)
class SmoothedCheck(Family):
    """The check loss with its corner replaced by a parabola on `[-smoothing, smoothing]`."""

    quantile: float = setting(0.5, "The share of targets below the fit.", "Q")
    smoothing: float = setting(0.1, "Half the width of the parabola.", "S")

    name = "smoothed-check"

    def value(self, eta, y):
        inside = np.clip(y - eta + self.smoothing, 0, 2 * self.smoothing)
        corner = inside**2 / (4 * self.smoothing) + np.maximum(y - eta - self.smoothing, 0)
        return corner + (1 - self.quantile) * eta

    def derivatives(self, eta, y):
        share = (y - eta + self.smoothing) / (2 * self.smoothing)
        return 1 - self.quantile - np.clip(share, 0, 1), ((share > 0) & (share < 1)) / (2 * self.smoothing)

    @staticmethod
    def scalar(eta, y, shape, scale):
        share = (y - eta + scale) / (2 * scale)
        return 1 - shape - min(max(share, 0.0), 1.0), 1 / (2 * scale) if 0 < share < 1 else 0.0

    @property
    def parameters(self):
        return self.quantile, self.smoothing

    @staticmethod
    def simulate(eta, generator):
        return generator.normal(eta)


@dataclass(frozen=True)
class Quartic(Family):
    """`eta^4 / 4 + y eta`."""

    name = "quartic"

    def value(self, eta, y):
        return eta**4 / 4 + y * eta

    def derivatives(self, eta, y):
        return eta**3 + y, 3 * eta**2

    @staticmethod
    def scalar(eta, y, shape, scale):
        return eta**3 + y, 3 * eta**2

    @staticmethod
    def simulate(eta, generator):
        return generator.normal(-(eta**3))


def regression(loss, **settings):
    """A regression on `loss`. The compiled loop calls back into Python for a loss of this file."""
    return regression_for(type(loss))(**asdict(loss), **settings)


def covered(snapshot, truth):
    return (snapshot.lower <= truth) & (truth <= snapshot.upper)


def mean_and_error(values):
    """The mean over runs and its Monte Carlo standard error. Each run gives a number or a row of them."""
    means = np.array([np.mean(value) for value in values], dtype=float)
    return means.mean(), means.std(ddof=1) / math.sqrt(len(means))


def percent(hits):
    mean, error = mean_and_error(hits)
    return f"{100 * mean:.1f} ± {100 * error:.1f}"
