"""The arms of an experiment: which variable holds them, and how many units each has had."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from streaminfer._block import Array, dense
from streaminfer._keyed._sums import KeyedSums
from streaminfer._records import record
from streaminfer._roles import CLUSTER_ROLES, COPIES
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.features._variables import Variables, is_number, level_of
from streaminfer.inference._effects._sample_ratio import SampleRatio, sample_ratio

_EXAMPLE = '{"arm": {"a": 50, "b": 50}}'


def variable_of(schema: Schema, variables: Variables, column: str) -> str:
    """The variable that holds `column` as it is or as a category. Raises if no single one does."""
    factors = schema.factors(variables)
    if not factors:
        if column in variables.positions:
            return column
        known: Sequence[str] = variables.names
    else:
        known = list(dict.fromkeys(name for factor in factors.values() for name in factor.columns))
        source = factors[column].columns if column in factors else (column,)
        readers = [factor for factor in factors.values() if set(source) & set(factor.columns)]
        if len(readers) == 1 and (readers[0].compute is None or readers[0].name == column):
            return readers[0].name
        if readers:
            raise ConfigurationError(
                f"The arms in {column!r} enter the formula through {listing([f.name for f in readers])}. "
                f"Write them as {column} or C({column}), and their interactions with ':' or '*'."
            )
    hint = did_you_mean(column, known) or f" The terms read {listing(known) or 'no column'}."
    raise ConfigurationError(f"The arms' column {column!r} is not among the model's terms.{hint}")


def check_arms(schema: Schema, column: str) -> None:
    """Raise if the formula shows, before any row, that `column` cannot hold the arms."""
    if (formula := schema.formula(Variables())) and not formula.has_dot:
        variable_of(schema, Variables(), column)


def shares_of(sizes: Mapping[Any, float]) -> dict[str, float]:
    """By level, in sorted order, and adding up to 1: one spelling for splits that mean the same."""
    total = math.fsum(sizes.values())
    return dict(sorted((level_of(arm), round(float(size) / total, 14)) for arm, size in sizes.items()))


@record("arm-counts", since=2)
class ArmCounts:
    """Rows in each arm of a `Split`, then in any other: in all, and by cluster if there are clusters."""

    rows: Array
    clusters: tuple[KeyedSums, ...] = ()
    """A table for each cluster column."""

    def merged(self, other: ArmCounts) -> ArmCounts:
        return ArmCounts(self.rows + other.rows, tuple(map(KeyedSums.merge, self.clusters, other.clusters)))


@dataclass(frozen=True)
class Split:
    """The share of the units that each arm is meant to get."""

    column: str
    shares: Mapping[str, float]

    @classmethod
    def read(cls, split: Any, schema: Schema) -> Split | None:
        """From a regression's `split` argument."""
        if split is None:
            return None
        if not (isinstance(split, Mapping) and len(split) == 1):
            raise ConfigurationError(f"split must name one column and its arms' shares, as in {_EXAMPLE}.")
        ((column, given),) = split.items()
        shares = {level_of(arm): given[arm] for arm in given} if isinstance(given, Mapping) else {}
        if len(shares) < 2 or not all(
            isinstance(s, Real) and 0 < float(s) < math.inf for s in shares.values()
        ):
            raise ConfigurationError(
                f"split must give two or more arms a positive share each, as in {_EXAMPLE}, not {given!r}."
            )
        check_arms(schema, str(column))
        return cls(str(column), shares_of(shares))

    def counted(
        self, counts: ArmCounts | None, schema: Schema, variables: Variables, parts: Sequence[Rows]
    ) -> ArmCounts | None:
        """`counts` with the rows of `parts`. A row of zero weight is no part of the fit, nor of these."""
        if not parts:
            return counts
        arms = np.concatenate([self._arms(schema, variables, rows) for rows in parts])
        used = np.concatenate([np.ones(len(p), bool) if p.weight is None else p.weight > 0 for p in parts])
        width = len(self.shares) + 1
        copies = np.concatenate([(p.others or {}).get(COPIES, np.ones(len(p))) for p in parts])[used]
        total = np.bincount(arms[used], copies, minlength=width) + (counts.rows if counts else 0)
        tables = []
        for k, role in enumerate(role for role in CLUSTER_ROLES if role in (parts[0].others or {})):
            keys = np.concatenate([(rows.others or {})[role] for rows in parts])
            table = counts.clusters[k] if counts else KeyedSums()
            sums = (np.eye(width)[arms[used]] * copies[:, None]).astype(np.float32)
            tables.append(table.add(keys[used], sums))
        return ArmCounts(total, tuple(tables))

    def _arms(self, schema: Schema, variables: Variables, rows: Rows) -> Array:
        """Each row's place among the arms, with one more place for any other value."""
        other = len(self.shares)
        try:
            name = variable_of(schema, variables, self.column)
        except ConfigurationError:  # Without a formula, the column may be yet to come.
            return np.full(len(rows), other)
        place = variables.positions[name]
        if name in variables.codes:
            index = {arm: k for k, arm in enumerate(self.shares)}
            arms = np.array([index.get(level, other) for level in variables.codes[name]])
            return arms[rows.codes[place] if place < len(rows.codes) else np.zeros(len(rows), int)]
        values, arms = rows.numbers[place] if place < len(rows.numbers) else 0.0, np.full(len(rows), other)
        for k, arm in enumerate(self.shares):
            number = float(arm) if is_number(arm) else {"False": 0.0, "True": 1.0}.get(arm, math.nan)
            arms = np.where(values == number, k, arms)
        return arms

    def checked(self, counts: ArmCounts | None) -> SampleRatio:
        """The test of `counts`. Of two cluster columns it takes the one that keeps more to single arms."""
        rows = np.zeros(len(self.shares) + 1) if counts is None else counts.rows.astype(float)
        if counts is None or not counts.clusters:
            return sample_ratio(self.column, self.shares, rows, "rows")
        units, purity = max(map(self._clusters, counts.clusters), key=lambda found: found[1])
        least = max(units.sum(), 1.0) / max(rows.sum(), 1.0)
        return sample_ratio(self.column, self.shares, units, "clusters", 1 / max(purity, least))

    def _clusters(self, table: KeyedSums) -> tuple[Array, float]:
        """The clusters in each arm, where each counts once and is shared among the arms as its rows are; and
        their *purity*: how far they lie from the intended shares, in squares, over how far they would if each
        were wholly in one arm. A day that holds many users is near those shares, and so tells more."""
        units, (apart, mixed, lacking) = np.zeros(len(self.shares) + 1), np.zeros((3, len(self.shares)))
        for _, sums in table.runs():
            shares = dense(sums).astype(float)
            shares /= shares.sum(axis=1, keepdims=True)
            named, whole = shares[:, :-1], 1 - shares[:, -1:]
            units += shares.sum(axis=0)
            apart += np.square(named - whole * list(self.shares.values())).sum(axis=0)
            mixed += (named * (whole - named)).sum(axis=0)
            lacking += (named == 0).sum(axis=0)
        # Where many clusters lack an arm, one that is wholly in it may be yet to come.
        apart += lacking / max(units.sum(), 1.0)
        total = apart + mixed
        return units, float(np.max(apart[total > 0] / total[total > 0])) if total.any() else 1.0
