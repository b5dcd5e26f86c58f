"""Which terms may be too far from the batch fit, which is the fit of all the rows held at once."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._diagnostics import finding
from streaminfer.inference._fit import Finding, Fit

# In standard errors. An error of this size costs a 95% interval under one point of coverage.
_INEXACT = 0.25

_MESSAGE = (
    "these terms may be more than a quarter of a standard error from the batch fit. Further passes over a "
    "file (--passes auto) close the gap, with the default method and no half_life."
)


def batch_gaps(fit: Fit, std_error: Array) -> Array:
    """The fit's `batch_gap`, with zero for a term that is fixed or has no estimate."""
    if fit.batch_gap is None:
        return np.zeros(len(std_error))
    gaps = np.where(np.isnan(fit.batch_gap), np.inf, fit.batch_gap)
    return np.where(std_error > 0, gaps, 0.0)


def inexact_findings(fit: Fit, std_error: Array) -> list[Finding]:
    terms = (batch_gaps(fit, std_error) > _INEXACT) & np.isfinite(std_error)
    return finding("inexact", _MESSAGE, terms)
