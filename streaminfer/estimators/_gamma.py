"""Regression of positive amounts."""

from __future__ import annotations

from streaminfer.estimators._regression import Regressor
from streaminfer.families._gamma import Gamma


class GammaRegression(Regressor):
    """Gamma regression with the log link, for a target greater than zero.

    The parameters are those of `LinearRegression`.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.GammaRegression("cost ~ plan")
    >>> model.learn_many({"cost": [1.0, 3.0, 4.0, 8.0], "plan": ["a", "a", "b", "b"]})
    >>> round(model.snapshot().predict({"plan": "b"}).estimate, 6)
    6.0
    """

    def _make_loss(self) -> Gamma:
        return Gamma()
