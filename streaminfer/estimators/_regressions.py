"""The regressions that users name. A registered family that has no class here is given a plain one."""

from __future__ import annotations

import types

from streaminfer.estimators._classifier import Classifier
from streaminfer.estimators._multiclass import MulticlassClassifier
from streaminfer.estimators._regression import REGRESSIONS, Regression, Regressor
from streaminfer.families._base import Family
from streaminfer.families._gamma import Gamma
from streaminfer.families._huber import Huber
from streaminfer.families._linear import Linear
from streaminfer.families._logistic import Logistic
from streaminfer.families._multinomial import Multinomial
from streaminfer.families._negative_binomial import NegativeBinomial
from streaminfer.families._poisson import Poisson
from streaminfer.families._quantile import Quantile
from streaminfer.families._registry import estimator_name
from streaminfer.families._tweedie import Tweedie


def regression_for(family: type[Family]) -> type[Regression]:
    if family not in REGRESSIONS:
        members = {"__doc__": family.__doc__, "__module__": "streaminfer"}
        kind = Classifier if family.two_labels else Regressor
        types.new_class(
            estimator_name(family), (kind,), {"family": family}, lambda body: body.update(members)
        )
    return REGRESSIONS[family]


class LinearRegression(Regressor, family=Linear):
    """Least squares, with the estimates of a batch fit and robust intervals.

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


class LogisticRegression(Classifier, family=Logistic):
    """Logistic regression of 0 and 1, true and false, or any two labels.

    Unless named, the event is a label such as 1, true or "yes". The snapshot says which it is. With `link`,
    it is a probit or a complementary log-log regression.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LogisticRegression("bought ~ arm")
    >>> model.learn_many({"bought": ["yes", "no", "no", "yes", "yes", "no"], "arm": list("aaabbb")})
    >>> snap = model.snapshot()
    >>> snap.event, round(snap.odds_ratios()["arm[T.b]"].estimate, 6)
    ('yes', 4.0)
    """

    link: str


class MultinomialRegression(MulticlassClassifier, family=Multinomial):
    """Multinomial logistic regression of any number of labels, which may first appear at any point.

    A term such as `pro:age` is the effect of age on the log odds of the label `pro` against the reference
    label. That is the first in sorted order, unless `reference` names another for the target's column.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.MultinomialRegression("plan ~ arm")
    >>> plans = ["free", "pro", "team", "free", "pro", "pro", "team"]
    >>> model.learn_many({"plan": plans, "arm": list("aaabbbb")})
    >>> snap = model.snapshot()
    >>> snap.terms
    ('pro:Intercept', 'pro:arm[T.b]', 'team:Intercept', 'team:arm[T.b]')
    >>> round(snap.odds_ratios()["pro:arm[T.b]"].estimate, 6), model.predict_one({"arm": "b"})
    (2.0, 'pro')
    """


class PoissonRegression(Regressor, family=Poisson):
    """Poisson regression with the log link. The robust intervals hold under overdispersion too.

    Give an exposure as `offset(log(exposure))` in the formula.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.PoissonRegression("claims ~ offset(log(years))")
    >>> model.learn_many({"claims": [1, 0, 5], "years": [2.0, 1.0, 9.0]})
    >>> round(model.snapshot().predict({"years": 1.0}).estimate, 6)
    0.5
    """


class GammaRegression(Regressor, family=Gamma):
    """Gamma regression with the log link, for a target greater than zero.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.GammaRegression("cost ~ plan")
    >>> model.learn_many({"cost": [1.0, 3.0, 4.0, 8.0], "plan": ["a", "a", "b", "b"]})
    >>> round(model.snapshot().predict({"plan": "b"}).estimate, 6)
    6.0
    """


class NegativeBinomialRegression(Regressor, family=NegativeBinomial):
    """Negative binomial regression (NB2) with the log link, for counts that vary more than Poisson's.

    Unless `alpha` is given, it is estimated with the coefficients, and is the last term, as in statsmodels.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.NegativeBinomialRegression("visits ~ arm")
    >>> model.learn_many({"visits": [0, 1, 0, 7, 2, 0, 12, 2], "arm": list("aaaabbbb")})
    >>> round(model.snapshot().rate_ratios()["arm[T.b]"].estimate, 6)
    2.0

    References
    ----------
    Cameron and Trivedi (2013). Regression Analysis of Count Data.
    """

    alpha: float | None


class TweedieRegression(Regressor, family=Tweedie):
    """Tweedie regression with the log link, for amounts that are often zero, such as insurance claims.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.TweedieRegression("claims ~ plan", power=1.5)
    >>> model.learn_many({"claims": [0.0, 30.0, 0.0, 0.0, 90.0, 0.0], "plan": list("aaabbb")})
    >>> round(model.snapshot().predict({"plan": "b"}).estimate, 6)
    30.0

    References
    ----------
    Jørgensen (1987). Exponential dispersion models.
    """

    power: float


class HuberRegression(Regressor, family=Huber):
    """Huber's M-estimate, with the residuals' scale (their MAD) estimated along the stream.

    The default `threshold` is that of statsmodels' `RLM`.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.HuberRegression("y ~ 1")
    >>> model.learn_many({"y": [9.0, 9.5, 10.0, 10.5, 11.0, 500.0]})
    >>> round(model.snapshot()["Intercept"].estimate)
    10

    References
    ----------
    Huber (1964). Robust estimation of a location parameter.
    """

    threshold: float


class QuantileRegression(Regressor, family=Quantile):
    """A conditional quantile, by minimising the check loss.

    The formula `y ~ 1` gives a streaming quantile with its interval. Where few rows lie beyond the quantile,
    an interval is lopsided, or open on one side.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> model = si.QuantileRegression("y ~ 1", quantile=0.9)
    >>> model.learn_many({"y": np.random.default_rng(0).normal(size=50_000)})
    >>> round(model.snapshot()["Intercept"].estimate, 1)
    1.3

    References
    ----------
    Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise.
    """

    quantile: float
