"""The Bernoulli likelihood with the logit link."""

from __future__ import annotations

import math
from typing import Any

from streaminfer._text import did_you_mean
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.families._binary import Binary
from streaminfer.families._cloglog import CLogLog
from streaminfer.families._links import LOGIT
from streaminfer.families._numpy import Array, np
from streaminfer.families._probit import Probit


class Logistic(Binary):
    """`log(1 + exp(eta)) - y eta`."""

    link = LOGIT

    @classmethod
    def of(cls, **settings: Any) -> Family:
        link = settings.get("link", "logit")
        if not isinstance(link, str) or link.lower() not in LINKS:
            raise ConfigurationError(
                f"link must be one of {', '.join(LINKS)}, not {link!r}.{did_you_mean(str(link), LINKS)}"
            )
        return LINKS[link.lower()](settings.get("event"), link.lower())

    def value(self, eta: Array, y: Array) -> Array:
        return np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0.0) - y * eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        odds_against = np.exp(-np.clip(eta, -300.0, 300.0))
        mean = 1.0 / (1.0 + odds_against)
        return mean - y, mean * mean * odds_against

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        odds_against = math.exp(-min(max(eta, -300.0), 300.0))
        mean = 1.0 / (1.0 + odds_against)
        return mean - y, mean * mean * odds_against


LINKS: dict[str, type[Binary]] = {"logit": Logistic, "probit": Probit, "cloglog": CLogLog}
