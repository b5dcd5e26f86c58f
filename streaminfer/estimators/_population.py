"""The rows that a regression has learned, as its snapshot averages over them."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, dense, padded
from streaminfer._roles import CLUSTER_ROLES
from streaminfer.errors import ConfigurationError
from streaminfer.estimators._changes import Changes
from streaminfer.families._links import Link
from streaminfer.features._arms import variable_of
from streaminfer.features._covariates import Covariates, recoded, weights_of
from streaminfer.features._layout import Layout
from streaminfer.features._rows import Rows, joined
from streaminfer.features._schema import Schema
from streaminfer.features._slopes import Slopes
from streaminfer.features._variables import Variables
from streaminfer.inference._effects._averaging import Averaging, Change, Scenario


@dataclass(frozen=True)
class LearnedRows:
    """A `Population`: the sample `kept` of the `n` rows learned.

    Nothing is computed until an effect is asked for.
    """

    schema: Schema
    variables: Variables
    layout: Layout
    kept: Covariates
    n: int
    had_offsets: bool

    @functools.cached_property
    def _all_alike(self) -> bool:
        """Whether the rows differ in one variable alone, so that with it set any row stands for all."""
        return len(self.variables.names) == 1 and not self.had_offsets

    @property
    def missing(self) -> int:
        return 0 if self._all_alike else self.unsampled

    @property
    def unsampled(self) -> int:
        return self.n - self.kept.count

    @functools.cached_property
    def _sample(self) -> tuple[Rows, Averaging]:
        kept = self.kept
        if not kept.parts:
            raise ConfigurationError(
                "There are no rows to average the effect over: they have no weight, or come from a "
                "checkpoint of the first format, which kept no sample of them. Learn more rows first."
            )
        rows = recoded(joined(kept.parts), self.variables, self.variables)
        own = weights_of(rows)
        stands_for, sums = np.maximum(own, kept.threshold), padded(kept.sums, self.layout.width)
        clusters = [keys for name, keys in (rows.others or {}).items() if name in CLUSTER_ROLES]
        block = self.layout.block(rows)
        return rows, Averaging(block.x, own, stands_for, kept.total, sums, clusters, block.copies)

    @functools.cached_property
    def averaging(self) -> Averaging:
        if self._all_alike:
            return Averaging(np.zeros((1, 0)), np.ones(1), np.ones(1), 1.0, np.zeros(0), ())
        return self._sample[1]

    def arms(self, column: str) -> tuple[str, dict[str, float]]:
        variables = self.variables
        name = variable_of(self.schema, variables, column)
        if name in variables.codes:
            levels = self.schema.ordered_levels(self.layout, variables)[name]
            return name, {level: variables.codes[name][level] for level in levels}
        place = variables.positions[name]
        for rows in self.kept.parts:
            if place < len(rows.numbers) and not np.isin(rows.numbers[place], (0.0, 1.0)).all():
                raise ConfigurationError(
                    f"{column!r} is a number with values other than 0 and 1. For arms that are numbered, "
                    f"write C({column}) in the formula."
                )
        return name, {"0": 0.0, "1": 1.0}

    def scenario(self, variable: str, value: float | Array) -> Scenario:
        if self._all_alike:
            rows = recoded(Rows((), (), np.zeros(1)), self.variables, self.variables)
        else:
            rows = self._sample[0]
        kind = "codes" if variable in self.variables.codes else "numbers"
        vectors = getattr(rows, kind).copy()
        vectors[self.variables.positions[variable]] = value
        x = self.layout.block(replace(rows, **{kind: vectors})).x
        return Scenario(self.schema.sign(self.variables) * x, 0.0 if rows.offset is None else rows.offset)

    def changes(self) -> Iterable[Change]:
        return Changes(self.schema, self.variables, self.layout, lambda: self._sample[0])

    def observed(self) -> Scenario:
        rows = self._sample[0]
        x = self.schema.sign(self.variables) * self.layout.block(rows).x
        return Scenario(x, 0.0 if rows.offset is None else rows.offset)

    def averagings(self, theta: Array, link: Link) -> list[Averaging]:
        (rows, plain), kept = self._sample, self.kept
        own = weights_of(rows)
        if kept.slopes is None or (own >= kept.threshold).all():
            return [plain]
        schema, variables, x = self.schema, self.variables, self.layout.block(rows).x
        slopes = Slopes(link, schema.sources(variables), variables, schema.sign(variables))
        controls, sums = slopes.controls(kept.slopes, rows, x, theta)
        columns, sums = np.hstack([controls, dense(x)]), np.r_[sums, padded(kept.sums, self.layout.width)]
        return [plain, Averaging(columns, own, np.maximum(own, kept.threshold), kept.total, sums, ())]
