"""Regression of counts and rates."""

from __future__ import annotations

from streaminfer.estimators._regression import Regressor
from streaminfer.families._poisson import Poisson


class PoissonRegression(Regressor):
    """Poisson regression with the log link. The robust intervals hold under overdispersion too.

    The parameters are those of `LinearRegression`. Give an exposure as `offset(log(exposure))`.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.PoissonRegression("claims ~ offset(log(years))")
    >>> model.learn_many({"claims": [1, 0, 5], "years": [2.0, 1.0, 9.0]})
    >>> round(model.snapshot().predict({"years": 1.0}).estimate, 6)
    0.5
    """

    def _make_loss(self) -> Poisson:
        return Poisson()
