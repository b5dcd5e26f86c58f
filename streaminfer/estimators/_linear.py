"""Least squares."""

from __future__ import annotations

from streaminfer.estimators._regression import Regressor
from streaminfer.families._linear import Linear


class LinearRegression(Regressor):
    """Least squares, with the estimates of a batch fit and robust intervals.

    The parameters are those of every regression: `formula`, `method`, `intercept`, `constraints`,
    `half_life`, `covariance`, `missing`, `weights`, `reference`, `alarms`, `max_terms` and `max_levels`.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LinearRegression()
    >>> for distance, origin, delay in [(1, "EWR", 3), (2, "EWR", 5), (1, "JFK", 4), (3, "JFK", 8)]:
    ...     model.learn_one({"distance": distance, "origin": origin}, delay)
    >>> model.snapshot().terms
    ('Intercept', 'distance', 'origin[T.JFK]')
    >>> round(model.predict_one({"distance": 4, "origin": "JFK"}), 6)
    10.0
    """

    def _make_loss(self) -> Linear:
        return Linear()
