"""The one list of families. The command, checkpoints, merges and the conformance suite all read it."""

from __future__ import annotations

from streaminfer.families._base import Family
from streaminfer.families._gamma import Gamma
from streaminfer.families._huber import Huber
from streaminfer.families._linear import Linear
from streaminfer.families._logistic import Logistic
from streaminfer.families._multinomial import Multinomial
from streaminfer.families._negative_binomial import NegativeBinomial
from streaminfer.families._poisson import Poisson
from streaminfer.families._quantile import Quantile
from streaminfer.families._tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {}
"""By the name that `--model` takes."""


def register(family: type[Family]) -> None:
    FAMILIES[family.name] = family


def setting_owners() -> dict[str, list[str]]:
    """The families that have each setting."""
    owners: dict[str, list[str]] = {}
    for name, family in FAMILIES.items():
        for setting in family.settings():
            owners.setdefault(setting.name, []).append(name)
    return owners


def estimator_name(family: type[Family]) -> str:
    """The public name of a family's regression: `negative-binomial` has `NegativeBinomialRegression`."""
    return f"{family.name.title().replace('-', '')}Regression"


register(Linear)
register(Logistic)
register(Multinomial)
register(Poisson)
register(Gamma)
register(NegativeBinomial)
register(Tweedie)
register(Huber)
register(Quantile)
