"""Regression of a target with two labels."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from river import base

from streaminfer.estimators._regression import Regression
from streaminfer.families._logistic import Logistic
from streaminfer.features._frames import frame_like, series_like
from streaminfer.features._labels import outcomes
from streaminfer.methods._base import Method

if TYPE_CHECKING:
    from streaminfer.methods._drift._alarms import DriftAlarms


@functools.lru_cache(maxsize=64, typed=True)
def _outcomes(zero: Any, one: Any, event: Any) -> tuple[Any, Any]:
    return outcomes((zero, one), event)


class LogisticRegression(Regression, base.MiniBatchClassifier):
    """Logistic regression of 0 and 1, true and false, or any two labels.

    `event` is the label whose log-odds are modelled: by default the one that sorts last, such as 1, true
    or "yes". The snapshot says which it is. The other parameters are those of `LinearRegression`.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LogisticRegression("bought ~ arm")
    >>> model.learn_many({"bought": ["yes", "no", "no", "yes", "yes", "no"], "arm": list("aaabbb")})
    >>> snap = model.snapshot()
    >>> snap.event, round(snap.odds_ratios()["arm[T.b]"].estimate, 6)
    ('yes', 4.0)
    """

    _two_labels = True

    def __init__(
        self,
        formula: str | None = None,
        *,
        event: Any = None,
        method: str | Method = "prox-newton",
        intercept: bool = True,
        constraints: Any = None,
        half_life: float | None = None,
        covariance: str = "robust",
        missing: str = "skip",
        weights: str | None = None,
        reference: Mapping[str, Any] | None = None,
        alarms: DriftAlarms | bool | None = None,
        max_terms: int = 2500,
        max_levels: int = 2000,
    ) -> None:
        self.event = event
        super().__init__(
            formula,
            method=method,
            intercept=intercept,
            constraints=constraints,
            half_life=half_life,
            covariance=covariance,
            missing=missing,
            weights=weights,
            reference=reference,
            alarms=alarms,
            max_terms=max_terms,
            max_levels=max_levels,
        )

    def _make_loss(self) -> Logistic:
        return Logistic()

    def _outcomes(self) -> tuple[Any, Any]:
        return _outcomes(*self._learner.learned.variables.labels, self.event)

    def predict_proba_one(self, x: Any, offset: float = 0.0, **kwargs: Any) -> dict[Any, float]:
        """Each label's probability at a row; empty if the row has a missing value."""
        eta, (other, event) = self._predictor_one(x, offset), self._outcomes()
        if math.isnan(eta):
            return {}
        if other is None or event is None:
            return {event if other is None else other: 1.0}
        probability = 1.0 / (1.0 + math.exp(min(-eta, 700.0)))
        return {other: 1.0 - probability, event: probability}

    def predict_one(self, x: Any, offset: float = 0.0, **kwargs: Any) -> Any:
        """The likelier label at a row; None if the row has a missing value."""
        eta, (other, event) = self._predictor_one(x, offset), self._outcomes()
        if math.isnan(eta):
            return None
        return event if other is None or (eta > 0 and event is not None) else other

    def _probabilities(self, X: Any, offset: Any) -> dict[Any, Any]:
        probability, (other, event) = self._loss.link.mean(self._predictor_many(X, offset)), self._outcomes()
        if other is None or event is None:
            return {event if other is None else other: probability * 0.0 + 1.0}
        return {other: 1.0 - probability, event: probability}

    def predict_proba_many(self, X: Any, offset: Any = None) -> Any:
        """A column of probabilities for each label, the event's last, in the same kind of table as `X`."""
        return frame_like(X, self._probabilities(X, offset))

    def predict_many(self, X: Any, offset: Any = None) -> Any:
        """`predict_one` for each row of `X`, as the kind of column that goes with `X`."""
        columns = self._probabilities(X, offset)
        probabilities = np.array(list(columns.values()))
        gaps = np.isnan(probabilities[0])
        plain = not gaps.any() and not any(isinstance(label, str) for label in columns)
        labels = np.array(list(columns), dtype=None if plain else object)[probabilities.argmax(axis=0)]
        return series_like(X, labels if plain else np.where(gaps, np.array(None), labels))
