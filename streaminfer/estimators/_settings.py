"""The arguments that every estimator shares, checked once at construction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from streaminfer._text import did_you_mean
from streaminfer.covariance._registry import covariance_named
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, SampleLoss
from streaminfer.features._times import parse_half_life
from streaminfer.methods._base import Method, Setup
from streaminfer.methods._registry import method_named

if TYPE_CHECKING:
    from streaminfer.constraints._parse import Constraints


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ConfigurationError(
            f"{name} must be one of {', '.join(choices)}, not {value!r}.{did_you_mean(value, choices)}"
        )


def resolve(
    method: str | Method,
    loss: Family | SampleLoss,
    constraints: Any,
    covariance: str,
    half_life: Any,
    time: Any = None,
) -> tuple[Method, Setup, Constraints | None]:
    """The method, what is asked of it, and the parsed constraints if there are any."""
    algorithm = method_named(method)
    kind = covariance_named(covariance)
    if isinstance(loss, Family):
        kind.check(loss)
    elif kind.needs_rows:
        raise ConfigurationError(f"The {kind.name} covariance needs a regression's rows, not a custom loss.")
    half_life, timed = parse_half_life(half_life, time)
    if half_life is not None and not kind.allows_forgetting:
        raise ConfigurationError(
            f'half_life needs a covariance such as "robust" or "hac": the {kind.name} covariance assumes '
            "that all rows count alike, and no theory covers it under forgetting."
        )

    setup, parsed = Setup(loss, kind, half_life, timed=timed), None
    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        from streaminfer.constraints._parse import parse_constraints

        found = parse_constraints(constraints)
        if len(found):
            setup, parsed = (
                Setup(loss, kind, half_life, found.equalities, found.inequalities, found.curved, timed=timed),
                found,
            )
    return algorithm, setup, parsed
