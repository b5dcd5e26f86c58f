"""Why an estimate breaks its constraints: they contradict each other, or it has not arrived."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from streaminfer._block import Array
from streaminfer._text import listing
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._solve import minimise_quadratic
from streaminfer.inference._fit import Finding


def quoted(constraints: BoundConstraints, rows: Iterable[int]) -> str:
    return listing(list(dict.fromkeys(repr(constraints.labels[row]) for row in rows)))


def contradiction(constraints: BoundConstraints, metric: Array, theta: Array) -> Finding:
    """The `infeasible` warning. It names a set of constraints that can hold once any one is taken out."""
    used = ~constraints.waiting
    chunk = len(used)
    while chunk > 1:
        chunk = (chunk + 1) // 2
        rows = np.flatnonzero(used)[::-1]
        for first in range(0, len(rows), chunk):
            trial = used.copy()
            trial[rows[first : first + chunk]] = False
            if trial.any() and not minimise_quadratic(metric, 0 * theta, theta, constraints, trial).feasible:
                used = trial
    names = quoted(constraints, np.flatnonzero(used))
    if not constraints.linear[used].all():
        reason = f"No coefficients were found that meet {names}{' together' if used.sum() > 1 else ''}"
    elif used.sum() > 1:
        reason = f"The constraints {names} contradict each other"
    else:
        reason = f"The constraint {names} cannot hold"
    return Finding("infeasible", f"{reason}. The estimates break them, and have no intervals.")
