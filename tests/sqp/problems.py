"""Na and Mahoney's three CUTEst problems in closed form, and their noise model. Benchmarks use them too."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import streaminfer as si


@dataclass(frozen=True)
class Known:
    gradient: object
    hessian: object
    constraint: object
    start: tuple
    solution: np.ndarray
    multipliers: np.ndarray
    free: tuple
    """The coordinates that move to first order along the constraints. The others have no sampling error."""

    def noise(self, variance, count, rng):
        """Samples: gradient noise N(0, variance (I + 11')), and symmetric N(0, variance) Hessian noise."""
        width = len(self.start)
        slopes = rng.normal(size=(count, width)) + rng.normal(size=(count, 1))
        bends = np.triu(rng.normal(size=(count, width, width)))
        bends += np.triu(bends, 1).transpose(0, 2, 1)
        return list(zip(variance**0.5 * slopes, variance**0.5 * bends, strict=True))

    @property
    def loss(self):
        return si.Loss(lambda x, z: self.gradient(x) + z[0], lambda x, z: self.hessian(x) + z[1])

    def model(self, method):
        return si.MEstimator(self.loss, self.start, method=method, constraints=[self.constraint])

    def run(self, method, variance, count, seed):
        model = self.model(method)
        model.learn_many(self.noise(variance, count, np.random.default_rng(seed)))
        return model.snapshot()


HS7 = Known(
    gradient=lambda x: np.array([2 * x[0] / (1 + x[0] ** 2), -1.0]),
    hessian=lambda x: np.array([[2 * (1 - x[0] ** 2) / (1 + x[0] ** 2) ** 2, 0.0], [0.0, 0.0]]),
    constraint=NonlinearConstraint(
        lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
        0,
        0,
        jac=lambda x: np.array([[4 * x[0] * (1 + x[0] ** 2), 2 * x[1]]]),
        hess=lambda x, v: np.array([[v[0] * (4 + 12 * x[0] ** 2), 0.0], [0.0, 2 * v[0]]]),
    ),
    start=(2.0, 2.0),
    solution=np.array([0.0, 3**0.5]),
    multipliers=np.array([12**-0.5]),
    free=(0,),
)

_DIFFERENCES = np.array([[1.0, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
_HS48_HESSIAN = 2 * _DIFFERENCES.T @ _DIFFERENCES

HS48 = Known(
    gradient=lambda x: _HS48_HESSIAN @ (x - 1),
    hessian=lambda x: _HS48_HESSIAN,
    constraint=LinearConstraint([[1, 1, 1, 1, 1], [0, 0, 1, -2, -2]], [5, -3], [5, -3]),
    start=(3.0, 5.0, -3.0, 2.0, -2.0),
    solution=np.ones(5),
    multipliers=np.zeros(2),
    free=(0, 1, 2, 3, 4),
)

_CENTRES = np.array([[0.0, 0, 0], [1, 0, 0]])
_HEIGHT = 4.375**0.5

BYRDSPHR = Known(
    gradient=lambda x: -np.ones(3),
    hessian=lambda x: np.zeros((3, 3)),
    constraint=NonlinearConstraint(
        lambda x: ((x - _CENTRES) ** 2).sum(axis=1) - 9,
        0,
        0,
        jac=lambda x: 2 * (x - _CENTRES),
        hess=lambda x, v: 2 * v.sum() * np.eye(3),
    ),
    start=(5.0, 1e-4, -1e-4),
    solution=np.array([0.5, _HEIGHT, _HEIGHT]),
    multipliers=np.array([0.25 / _HEIGHT + 0.5, 0.25 / _HEIGHT - 0.5]),
    free=(1, 2),
)

PROBLEMS = {"HS7": HS7, "HS48": HS48, "BYRDSPHR": BYRDSPHR}
