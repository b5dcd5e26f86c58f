"""A safeguard: the finite-step correction.

The paper's covariances are limits as the step size vanishes. These functions allow for the step size that
was really reached.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from streaminfer._block import Array
from streaminfer.methods._proximal._steps import Steps

Moments: TypeAlias = tuple[Array, Array, float]
"""The two sums of `Steps.finite_step_moments` over recent rows, and the weight of those rows."""

# These moments change with the step size, so row k counts as this power of k.
_RECENCY = 6


def moments_after(moments: Moments | None, steps: Steps, before: int) -> Moments:
    """For plain proxRM, in place of the paper's (12): `moments` of the first `before` rows, with `steps`."""
    count, (contraction, noise) = len(steps.sizes), steps.finite_step_moments()
    fade, old = (before / (before + count)) ** _RECENCY, moments or (0.0, 0.0, 0.0)
    return fade * old[0] + contraction, fade * old[1] + noise, fade * old[2] + count


def net_curvatures(curvatures: Array, n: int, size: float, decay: float) -> Array:
    """For plain proxRM: the Hessian's eigenvalues, less the rate at which the step `size` itself shrinks.

    The paper keeps that term only for decay = 1, where it never vanishes.
    """
    if decay == 1:
        return curvatures
    return np.maximum(curvatures - decay / (2 * n * size), curvatures / 2)


def variance_after(variance: float, steps: Steps) -> float:
    """For preconditioned proxRM: the iterate's variance after `steps`, in units of one row's sandwich.

    It follows `v <- (1 - size * contraction) v + size^2 * noise`, with these steps' own two factors.
    """
    traces, loads = steps.loads()
    shares = traces / (1.0 + loads) ** 2 / max(traces.sum(), 1e-300)
    contraction, noise = shares @ (2.0 + loads), shares.sum()
    kept = np.cumprod(np.maximum(1.0 - contraction * steps.sizes[::-1], 0.0))[::-1]
    return float(variance * kept[0] + noise * steps.sizes**2 @ np.append(kept[1:], 1.0))


def weighted_average(average: Array, hessian: Array, steps: Steps, solve: Callable[[Array], Array]) -> Array:
    """For preconditioned proxPR: `average` after `steps`, with the iterates weighted by curvature.

    `hessian` is the sum before the steps, and `solve` divides by the sum after them. The sum of the scores
    is that of the steps over their sizes, which the plain mean leaves out: it is a weight of `1 / size` on
    the last iterate.
    """
    return steps.mean + solve(hessian @ (average - steps.mean) - steps.score())
