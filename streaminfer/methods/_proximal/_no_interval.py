"""The settings under which an implicit method gives an estimate alone."""

from __future__ import annotations

from streaminfer._block import Array
from streaminfer.inference._fit import Finding, Fit


def during_burn_in(estimate: Array, burn_in: int | None) -> Fit:
    message = f"There is no interval until the burn-in of {burn_in:,} rows is over."
    return Fit(estimate, None, findings=(Finding("not-converged", message),))


def unless_decay_is_slow(fit: Fit, decay: float) -> Fit:
    """`fit`, but without its covariance if the paper's limits do not hold at this `decay`."""
    if decay > 0.5:
        return fit
    message = "Intervals need a decay above 1/2; with this one there is only an estimate."
    return Fit(fit.estimate, None, fit.null, fit.scale, findings=(Finding("no-interval", message),))
