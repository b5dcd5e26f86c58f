"""The statistics of a fit, as statsmodels defines them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np

from streaminfer._text import listing
from streaminfer.families._base import Family, LikelihoodSums
from streaminfer.inference._statistics._goodness import Goodness
from streaminfer.inference._statistics._targets import Targets

# A log likelihood that may be further off than the first is marked, and than the second left out.
_CLOSE, _USELESS = 0.5, 5.0
# The same for the deviance and the pseudo R², as a share of the deviance.
_CLOSE_SHARE, _USELESS_SHARE = 1e-4, 0.01

_LIKELIHOOD = ("log_likelihood", "aic", "bic")
_ONE_PASS = "one pass over these rows cannot give them accurately; further passes (--passes 3) can"
_UNRECORDED = "some rows come from a checkpoint of the first format, which did not record what they need"
_FORGETTING = "they have no meaning under a half_life"

Values: TypeAlias = dict[str, float]


class Statistics(Mapping[str, float]):
    """What `Snapshot.statistics` holds: numbers by name, such as `"r2"` and `"aic"`. Immutable.

    A statistic that the model does not have, or that is not known, is absent.

    Attributes
    ----------
    approximate
        For each statistic that one pass gives only roughly, how far it may be from the batch fit's.
    left_out
        For each statistic that such a model has but this fit cannot give, the reason.
    """

    def __init__(
        self,
        values: Values | None = None,
        errors: Values | None = None,
        reasons: dict[str, str] | None = None,
    ) -> None:
        self._reasons = reasons or {}
        self._values = {
            k: v for k, v in (values or {}).items() if math.isfinite(v) and k not in self._reasons
        }
        self._errors = {name: error for name, error in (errors or {}).items() if name in self._values}

    @property
    def approximate(self) -> dict[str, float]:
        """For each statistic that one pass gives only roughly, how far it may be from the batch fit's."""
        return dict(self._errors)

    @property
    def left_out(self) -> dict[str, str]:
        """For each statistic that such a model has but this fit cannot give, the reason."""
        return dict(self._reasons)

    def __getitem__(self, name: str) -> float:
        if name in self._reasons:
            raise KeyError(f"{name} is among the statistics left out: {self._reasons[name]}.")
        if name not in self._values:
            raise KeyError(f"This fit has no {name!r}. It has {listing(list(self), 20) or 'no statistics'}.")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def statistics_of(
    family: Family, goodness: Goodness | None, targets: Targets, n: int, effective_n: float | None
) -> Statistics:
    """Of `n` rows. `effective_n` is what they are worth under forgetting, and None without it."""
    if goodness is None:
        return Statistics()
    complete = targets.count == n
    if not family.quadratic and not (complete and math.isfinite(goodness.loss)):
        return Statistics(reasons=dict.fromkeys(("deviance", *_LIKELIHOOD, "pseudo_r2"), _UNRECORDED))
    if complete and not targets.rows:
        return Statistics()
    # Only a first-format checkpoint has rows that `targets` does not know, and it counted them all.
    rows = targets.rows + (n - targets.count)
    errors: Values = {}
    reasons: dict[str, str] = {}
    with np.errstate(all="ignore"):
        if family.quadratic:
            values = _least_squares(goodness, targets, rows, effective_n)
        else:
            values, errors, reasons = _likelihood(family, goodness, targets)
    if not complete:
        reasons |= dict.fromkeys((*_LIKELIHOOD, *["rmse"] * (effective_n is not None)), _UNRECORDED)
    if effective_n is not None:
        summed = ("adj_r2", "deviance", "null_deviance", "df_model", "df_resid", "cox_snell_r2", *_LIKELIHOOD)
        reasons |= dict.fromkeys((*summed, *["pseudo_r2"] * family.dispersed), _FORGETTING)
    if "log_likelihood" in values:
        counted, twice = goodness.parameters + family.other_parameters, 2 * values["log_likelihood"]
        values |= {"aic": 2 * counted - twice, "bic": math.log(rows) * counted - twice}
    values |= {
        "df_model": goodness.parameters - goodness.centred * goodness.predictors,
        "df_resid": rows - goodness.parameters,
    }
    values = {name: float(value) for name, value in values.items()}
    return Statistics(values, errors, {name: why for name, why in reasons.items() if name in values})


def _least_squares(goodness: Goodness, targets: Targets, rows: float, effective_n: float | None) -> Values:
    squares, worth = np.float64(max(2 * goodness.loss, 0.0)), rows if effective_n is None else effective_n
    freedom = worth - goodness.parameters if worth > goodness.parameters else math.nan
    values = {}
    if goodness.total:
        values["r2"] = 1 - squares / goodness.total
        values["adj_r2"] = 1 - squares / goodness.total * (worth - goodness.centred) / freedom
    if goodness.within:
        values["within_r2"] = 1 - squares / goodness.within
    values["rmse"] = np.sqrt(squares / rows * worth / freedom)
    if goodness.likelihood:
        values["deviance"] = squares
        if freedom > 0:
            per_row = np.log(2 * math.pi * squares / rows) + 1
            values["log_likelihood"] = (targets.log_weight - rows * per_row) / 2
    return {name: float(value) for name, value in values.items()}


def _likelihood(
    family: Family, goodness: Goodness, targets: Targets
) -> tuple[Values, Values, dict[str, str]]:
    null_loss = targets.null_loss(family) if goodness.null_loss is None else goodness.null_loss
    deviance, null = (max(2 * (loss - targets.least), 0.0) for loss in (goodness.loss, null_loss))
    slack = float(2 * goodness.loss_error + 1e-15 * abs(targets.least))
    freedom = targets.rows - goodness.parameters

    def log_likelihood(deviance: float, pearson: float = goodness.pearson) -> float:
        sums = LikelihoodSums(
            deviance,
            targets.saturated,
            targets.plain_saturated,
            pearson / freedom if freedom > 0 and pearson > 0 else math.nan,
            lambda function: targets.log_weights.total(lambda logs: function(np.exp(logs)), targets.rows),
            targets.over_summarised,
        )
        return np.float64(family.log_likelihood(sums))

    fitted, plain = log_likelihood(deviance), log_likelihood(null)
    values = {
        "pseudo_r2": 1 - fitted / plain,
        "cox_snell_r2": -np.expm1(2 * (plain - fitted) / targets.rows),
        "deviance": deviance,
        "null_deviance": null,
        "log_likelihood": fitted,
    }
    error = math.hypot(
        log_likelihood(deviance + slack) - fitted,
        log_likelihood(deviance, goodness.pearson + goodness.pearson_error) - fitted,
    )
    error = math.inf if math.isinf(slack) else error
    errors: Values = {}
    lost: list[str] = []
    if error > _CLOSE:
        errors |= {"log_likelihood": error, "aic": 2 * error, "bic": 2 * error}
        lost += _LIKELIHOOD * (error > _USELESS)
    if slack > _CLOSE_SHARE * deviance and not error <= _CLOSE:
        errors |= {"deviance": slack, "pseudo_r2": float(error / abs(plain))}
        errors["cox_snell_r2"] = float(2 * error / targets.rows * (1 - values["cox_snell_r2"]))
        lost += ("deviance", "pseudo_r2", "cox_snell_r2") * bool(slack > _USELESS_SHARE * deviance)
    if family.joint and family.joint.dispersion:
        # A deviance compares models of one dispersion, and the model with an intercept alone has its own.
        del values["deviance"], values["null_deviance"]
    return values, errors, dict.fromkeys(lost, _ONE_PASS)
