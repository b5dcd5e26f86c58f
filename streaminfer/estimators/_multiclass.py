"""Regression of a target with any number of labels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from river import base

from streaminfer._block import Array
from streaminfer.errors import DataError
from streaminfer.estimators._locking import takes_lock
from streaminfer.estimators._regression import Regression
from streaminfer.features._frames import frame_like, series_like


def _refuse(offset: Any) -> None:
    if offset is not None and np.any(offset if not isinstance(offset, str) else True):
        raise DataError("A multinomial model takes no offset: one number cannot say which label it favours")


class MulticlassClassifier(Regression, base.MiniBatchClassifier):
    """A regression that predicts one of the labels learned so far."""

    @property
    def _multiclass(self) -> bool:
        return True

    @takes_lock
    def learn_one(self, x: Any, y: Any = None, w: float = 1.0, offset: float = 0.0) -> None:
        """Learn from one row. A row with a missing value is skipped and counted.

        Parameters
        ----------
        x, y, w
            As for the other regressions. The label may be one that has not come before.
        offset
            Must be zero.
        """
        if offset:
            _refuse(offset)
        super().learn_one(x, y, w)

    def learn_many(self, X: Any, y: Any = None, w: Any = None, offset: Any = None) -> None:
        """Learn from every row of a table, or from none if one is bad.

        Parameters
        ----------
        X, y, w
            As for the other regressions.
        offset
            Must be None or zero.
        """
        _refuse(offset)
        super().learn_many(X, y, w)

    def _shares(self, eta: Array) -> dict[Any, Any]:
        """By label, in the order of the terms. The last axis of `eta` is by the labels' codes."""
        if not self._core.state.variables.classes:
            return {}
        shares = self._loss.link.mean(eta).T
        return {label: shares[code] for label, code in self._core.reported_classes()}

    def predict_proba_one(self, x: Any, **kwargs: Any) -> dict[Any, float]:
        """Predict each label's probability at one row.

        Parameters
        ----------
        x
            The row, as a dict. A level that was never learned counts as the reference.
        **kwargs
            Ignored; river passes them.

        Returns
        -------
        dict
            The probability of each label learned so far; empty if the row has a missing value.
        """
        eta, classes = self._predictor_one(x, 0.0), self._core.reported_classes()
        etas = eta if isinstance(eta, list) else [eta] * len(classes)
        if not classes or any(map(math.isnan, etas)):
            return {}
        top = max(etas)
        total = sum(odds := [math.exp(eta - top) for eta in etas])
        return {label: odds[code] / total for label, code in classes}

    def predict_one(self, x: Any, **kwargs: Any) -> Any:
        """Predict the label of one row.

        Parameters
        ----------
        x, **kwargs
            As for `predict_proba_one`.

        Returns
        -------
        label
            The likeliest one; None if the row has a missing value, or before any row.
        """
        shares = self.predict_proba_one(x)
        return max(shares, key=shares.__getitem__, default=None)

    def _all_shares(self, X: Any) -> tuple[dict[Any, Array], int]:
        eta, count = self._predictor_many(X, None), len(self._core.state.variables.classes)
        return self._shares(eta if eta.ndim == 2 else np.repeat(eta[:, None], count, axis=1)), len(eta)

    def predict_proba_many(self, X: Any) -> Any:
        """Predict each label's probability at every row of a table.

        Parameters
        ----------
        X
            As for `learn_many`.

        Returns
        -------
        table
            Of the same kind as `X`, with a column for each label and the reference's first.
        """
        return frame_like(X, self._all_shares(X)[0])

    def predict_many(self, X: Any) -> Any:
        """Predict the label of every row of a table.

        Parameters
        ----------
        X
            As for `learn_many`.

        Returns
        -------
        column
            The likeliest labels, as the kind of column that goes with `X`.
        """
        columns, length = self._all_shares(X)
        return series_like(X, likeliest(columns) if columns else np.full(length, None))


def likeliest(columns: dict[Any, Array]) -> Array:
    """Each row's label of the greatest probability, or None where it has none."""
    probabilities = np.array(list(columns.values()))
    gaps = np.isnan(probabilities[0])
    plain = not gaps.any() and not any(isinstance(label, str) for label in columns)
    labels = np.array(list(columns), dtype=None if plain else object)[probabilities.argmax(axis=0)]
    return labels if plain else np.where(gaps, np.array(None), labels)
