"""Regression of a target with two labels."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

from river import base

from streaminfer.estimators._locking import takes_lock
from streaminfer.estimators._multiclass import likeliest
from streaminfer.estimators._regression import Regression
from streaminfer.features._frames import frame_like, series_like
from streaminfer.features._labels import outcomes

if TYPE_CHECKING:
    pass


@functools.lru_cache(maxsize=64, typed=True)
def _outcomes(zero: Any, one: Any, event: Any) -> tuple[Any, Any]:
    return outcomes((zero, one), event)


class Classifier(Regression, base.MiniBatchClassifier):
    """A regression that predicts one of two labels."""

    event: Any

    def _outcomes(self) -> tuple[Any, Any]:
        return _outcomes(*self._core.state.variables.labels, self.event)

    @takes_lock
    def predict_proba_one(self, x: Any, offset: float = 0.0, **kwargs: Any) -> dict[Any, float]:
        """Predict each label's probability at one row.

        Parameters
        ----------
        x
            The row, as a dict. A level that was never learned counts as the reference.
        offset
            Added to the linear predictor.
        **kwargs
            Ignored; river passes them.

        Returns
        -------
        dict
            The probability by label; empty if the row has a missing value.
        """
        with self._lock:
            eta, (other, event) = self._predictor_one(x, offset), self._outcomes()
        if math.isnan(eta):
            return {}
        if other is None or event is None:
            return {event if other is None else other: 1.0}
        probability = self._loss.link.mean_of_one(eta)
        return {other: 1.0 - probability, event: probability}

    @takes_lock
    def predict_one(self, x: Any, offset: float = 0.0, **kwargs: Any) -> Any:
        """Predict the label of one row.

        Parameters
        ----------
        x, offset, **kwargs
            As for `predict_proba_one`.

        Returns
        -------
        label
            The likelier one; None if the row has a missing value.
        """
        with self._lock:
            eta, (other, event) = self._predictor_one(x, offset), self._outcomes()
        if math.isnan(eta):
            return None
        return (
            event
            if other is None or (self._loss.link.mean_of_one(eta) > 0.5 and event is not None)
            else other
        )

    def _probabilities(self, X: Any, offset: Any) -> dict[Any, Any]:
        probability, (other, event) = self._loss.link.mean(self._predictor_many(X, offset)), self._outcomes()
        if other is None or event is None:
            return {event if other is None else other: probability * 0.0 + 1.0}
        return {other: 1.0 - probability, event: probability}

    def predict_proba_many(self, X: Any, offset: Any = None) -> Any:
        """Predict each label's probability at every row of a table.

        Parameters
        ----------
        X, offset
            As for `learn_many`.

        Returns
        -------
        table
            Of the same kind as `X`, with a column for each label and the event's last.
        """
        return frame_like(X, self._probabilities(X, offset))

    def predict_many(self, X: Any, offset: Any = None) -> Any:
        """Predict the label of every row of a table.

        Parameters
        ----------
        X, offset
            As for `learn_many`.

        Returns
        -------
        column
            The likelier labels, as the kind of column that goes with `X`.
        """
        return series_like(X, likeliest(self._probabilities(X, offset)))
