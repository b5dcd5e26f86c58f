"""The arguments `frequency` and `trials`, and the warnings that go with counts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streaminfer._roles import OUT_OF, SUCCESSES
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.features._counts import FREQUENCY, TRIALS, Count
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.inference._fit import Finding, Fit
from streaminfer.methods._base import RowAlgorithm, Setup

# What the weights so far have been. Each kind overrides those before it.
ZERO_OR_ONE, WHOLE, FRACTIONAL = range(3)
# At this ratio of variances a 95% interval covers 92%. It must also be so many deviations above 1.
_OVERDISPERSED, _DEVIATIONS = 1.25, 3.0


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


def trials_findings(fit: Fit, family: Family) -> Iterator[Finding]:
    """Whether the rows' successes vary more about the fit than those of independent trials would."""
    if fit.sample is None or OUT_OF not in (roles := fit.sample[0].others or {}):
        return
    (rows, stands_for), trials = fit.sample, roles[OUT_OF]
    chance = family.link.mean(rows.predictor(fit.estimate))
    # Summed over a row's trials, these are its squared residual and the binomial variance.
    squares, variance = trials * (roles[SUCCESSES] / trials - chance) ** 2, chance * (1 - chance)
    excess, expected = stands_for * (squares - variance), stands_for @ variance
    of_chance = stands_for @ (variance * (1 + 2 * (trials - 3) * variance))
    of_sampling = excess**2 @ (1 - rows.copies / stands_for)
    least = max((_OVERDISPERSED - 1) * expected, _DEVIATIONS * abs(of_chance + 2 * of_sampling) ** 0.5)
    if excess.sum() > least > 0:
        ratio = 1 + excess.sum() / expected
        yield Finding(
            "overdispersed",
            f"The successes vary {ratio:,.1f} times as much as independent trials would. Either the formula "
            "lacks a term, or a row's trials share something, such as a user or a day. In that case the "
            f"intervals should be about {ratio**0.5:,.1f} times as wide: name it as the cluster (--cluster).",
        )
