"""The arguments that every estimator shares, checked once at construction."""

from __future__ import annotations

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

from streaminfer import methods
from streaminfer._text import did_you_mean
from streaminfer.errors import ConfigurationError
from streaminfer.losses._base import PredictorLoss, SampleLoss
from streaminfer.methods._base import Method, Setup

if TYPE_CHECKING:
    from streaminfer.constraints._parse import Constraints

_COVARIANCES = ("robust", "classical", "hac", "random-scaling")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ConfigurationError(
            f"{name} must be one of {', '.join(choices)}, not {value!r}.{did_you_mean(value, choices)}"
        )


def resolve(
    method: str | Method, loss: PredictorLoss | SampleLoss, constraints: Any, covariance: str, half_life: Any
) -> tuple[Method, Setup, Constraints | None]:
    """The method, what is asked of it, and the parsed constraints if there are any."""
    algorithm = methods._resolve(method)
    check_choice("covariance", covariance, _COVARIANCES)
    if covariance == "classical" and isinstance(loss, PredictorLoss) and loss.scaled:
        raise ConfigurationError(
            f'The {loss.name} loss is not a likelihood, so it has no classical covariance: use "robust".'
        )
    if half_life is not None:
        if (
            isinstance(half_life, bool)
            or not isinstance(half_life, Real)
            or not 1 <= float(half_life) < math.inf
        ):
            raise ConfigurationError(f"half_life must be a number of rows, 1 or more, not {half_life!r}.")
        if covariance != "robust":
            raise ConfigurationError(
                f'half_life needs covariance="robust": the {covariance} covariance assumes that all rows '
                "count alike, and no theory covers it under forgetting."
            )
        half_life = float(half_life)

    setup, parsed = Setup(loss, covariance, half_life), None
    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        from streaminfer.constraints._parse import parse_constraints

        found = parse_constraints(constraints)
        if len(found):
            setup, parsed = (
                Setup(loss, covariance, half_life, found.equalities, found.inequalities, found.curved),
                found,
            )
    algorithm._check(setup)
    return algorithm, setup, parsed
