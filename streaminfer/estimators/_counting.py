"""The arguments `frequency` and `trials`, and the hint for weights that look like counts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.features._counts import FREQUENCY, TRIALS, Count
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.inference._fit import Finding
from streaminfer.methods._base import RowAlgorithm, Setup

# What the weights so far have been. Each kind overrides those before it.
ZERO_OR_ONE, WHOLE, FRACTIONAL = range(3)


def count_roles(frequency: str | None, trials: str | None) -> tuple[Count, ...]:
    columns = {FREQUENCY: frequency, TRIALS: trials}
    return tuple(Count(name, column) for name, column in columns.items() if column is not None)


def check_counts(family: Family, weights: Any, frequency: Any, trials: Any) -> None:
    if trials is not None and not family.two_labels:
        raise ConfigurationError(
            f"trials needs a logistic model, and this one is {family.name}. For rows that stand for many, "
            "use frequency; for an exposure, write offset(log(column)) in the formula."
        )
    if trials is not None and getattr(family, "event", None) is not None:
        raise ConfigurationError("With trials the target counts the successes, so there is no event to name.")
    named = [column for column in (weights, frequency, trials) if column is not None]
    if len(set(named)) < len(named):
        raise ConfigurationError("weights, frequency and trials multiply, so each needs a column of its own.")


def must_repeat(algorithm: RowAlgorithm[Any], setup: Setup, has_alarms: bool) -> bool:
    """Whether each copy of a row must be learned in turn, as where its place in the stream matters."""
    nearby = setup.covariance.allows_dependence and not setup.covariance.clustered
    return not algorithm.takes_copies or nearby or has_alarms or setup.half_life is not None


def kind_of_weights(known: int, schema: Schema, parts: Iterable[Rows]) -> int:
    """`known` after the rows of `parts`. Only a column of weights is judged, in a model with no counts."""
    if schema.roles[0].column is None or schema.has_counts:
        return known
    for rows in parts:
        if known != FRACTIONAL and (weight := rows.weight) is not None:
            known = FRACTIONAL if (weight > np.floor(weight)).any() else max(known, int(weight.max() > 1))
    return known


def weight_findings(kind: int, schema: Schema) -> Iterator[Finding]:
    if kind == WHOLE:
        column = schema.roles[0].column
        yield Finding(
            "whole-weights",
            f"The weights in {column} are all whole numbers. They say how precise each row is, and not how "
            f"many rows it stands for. If they count rows, the intervals are wrong: use frequency={column!r} "
            f"(--frequency {column}) instead.",
        )
