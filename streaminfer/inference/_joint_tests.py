"""For each category, and each interaction with one, the test that all its terms are zero."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConstraintError
from streaminfer.inference._combinations import wald_statistic
from streaminfer.inference._fit import Fit
from streaminfer.inference._parts import WaldTest
from streaminfer.inference._pivots import Pivot
from streaminfer.inference._table import Table

# Past this many terms, Cholesky's factor saves seconds.
_MANY = 100


def joint_test(table: Table, places: Sequence[int], fit: Fit, transform: Array, pivot: Pivot) -> WaldTest:
    """Of the terms of `table` at `places`, without those that have no interval or that constraints fix."""
    used = [k for k in places if 0 < table.std_error[k] < math.inf]
    statistic, count = _statistic(fit, transform[used]) if used else (math.nan, 0)
    p_value = math.nan if math.isnan(statistic) else pivot.joint_p_value(statistic, count)
    return WaldTest(tuple(table.terms[k] for k in used), statistic, count, p_value)


def _statistic(fit: Fit, rows: Array) -> tuple[float, int]:
    try:
        if len(rows) <= _MANY or fit.constraints is not None:
            return wald_statistic(fit, rows, np.zeros(len(rows)))
        from scipy.linalg import solve_triangular

        covariance = rows @ fit.covariance @ rows.T
        root = np.linalg.cholesky(covariance)
        if (root.diagonal() ** 2 < 1e-10 * covariance.diagonal()).any():
            return math.nan, len(rows)
        return float(np.sum(solve_triangular(root, rows @ fit.estimate, lower=True) ** 2)), len(rows)
    except (ConstraintError, np.linalg.LinAlgError):
        return math.nan, len(rows)
