"""What a model reads from a row, and how it names and limits the terms that follow."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError, FormulaError, LimitError
from streaminfer.features._classes import class_order
from streaminfer.features._coding import Piece, express, pieces_of
from streaminfer.features._counts import FREQUENCY, TRIALS
from streaminfer.features._formula import parse_formula
from streaminfer.features._labels import mirrored
from streaminfer.features._layout import Layout, reported_columns
from streaminfer.features._roles import Role, Weight
from streaminfer.features._rows import Rows
from streaminfer.features._sources import Sources
from streaminfer.features._splines import Spline
from streaminfer.features._terms import Factor, Formula, products_of
from streaminfer.features._variables import ABSENT, Variables, level_of

_parsed = functools.lru_cache(maxsize=64)(parse_formula)


@functools.lru_cache(maxsize=64)
def _sources(text: str | None, dot: tuple[str, ...] | None) -> Sources:
    return Sources(() if text is None else _parsed(text, dot).terms)


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def id_hint(name: str) -> str:
    """What to do with a column that has too many levels to be a term."""
    return f"absorb it (y ~ x | {name}) or cluster on it (cluster=, --cluster)"


@dataclass(frozen=True)
class Schema:
    """An estimator's settings that concern its input. It holds nothing learned."""

    text: str | None = None
    intercept: bool = True
    roles: tuple[Role, ...] = (Weight("weight"),)
    """The weight first."""
    reference: Mapping[str, Any] = field(default_factory=dict)
    skip_missing: bool = True
    max_terms: int = 2500
    max_levels: int = 2000
    target_rule: str = "a number"
    target_range: tuple[float, float] = (-np.inf, np.inf)
    two_labels: bool = False
    event: Any = None
    max_clusters: int = 5_000_000
    max_cells: int | None = None
    many_labels: bool = False
    repeats: bool = False
    """Whether a row with a count is learned as so many rows in turn, and not once with its copies."""

    def __post_init__(self) -> None:
        formula = self.formula(Variables())
        if formula and not (formula.terms or formula.has_dot or (formula.intercept and self.intercept)):
            raise FormulaError(f"The formula {self.text!r} has no term to estimate.")
        if formula and formula.offsets and self.many_labels:
            raise FormulaError("A multinomial model takes no offset: it cannot say which label it favours.")
        if formula and not formula.has_dot:
            for column in self.reference:
                if column not in formula.columns and not (self.many_labels and column == self.labels_name):
                    hint = did_you_mean(column, formula.columns)
                    raise ConfigurationError(
                        f"reference names {column!r}, which the formula does not read.{hint}"
                    )

    def formula(self, variables: Variables) -> Formula | None:
        return None if self.text is None else _parsed(self.text, variables.dot)

    def factors(self, variables: Variables) -> dict[str, Factor]:
        formula = self.formula(variables)
        return {factor.name: factor for term in formula.terms for factor in term} if formula else {}

    def sources(self, variables: Variables) -> Sources:
        return _sources(self.text, variables.dot)

    @functools.cached_property
    def splines(self) -> dict[str, Spline]:
        """By the name of their variable."""
        formula = None if self.text is None else _parsed(self.text, None)
        if formula and formula.has_dot:
            formula = _parsed(self.text, ("\0",))  # Its terms are listed only once the dot has a column.
        return {f.name: f.spline for term in (formula.terms if formula else ()) for f in term if f.spline}

    @property
    def knots_from_rows(self) -> bool:
        return any(spline.needs_rows for spline in self.splines.values())

    @functools.cached_property
    def role_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(role.column for role in self.roles if role.column is not None))

    @functools.cached_property
    def has_counts(self) -> bool:
        return any(role.name in (FREQUENCY, TRIALS) for role in self.roles)

    @property
    def labels_name(self) -> str:
        """What `reference` calls the target."""
        return self.target_column or "y"

    def class_order(self, variables: Variables, count: int | None = None) -> list[int]:
        """The codes of the first `count` labels as they are reported, with the reference first."""
        return class_order(variables.classes[:count], self.reference.get(self.labels_name))

    @property
    def target_column(self) -> str | None:
        formula = self.formula(Variables())
        return formula.target.columns[0] if formula and formula.target else None

    def columns(self) -> tuple[tuple[str, ...] | None, tuple[str, ...], tuple[str, ...]]:
        """The columns that are read (None for all), and those known to be categories and to be numbers."""
        formula = self.formula(Variables())
        factors = [factor for term in formula.terms for factor in term] if formula else []
        numbers = [factor for factor in factors if factor.compute] + list(formula.offsets if formula else ())
        if (
            formula
            and formula.target
            and (formula.target.compute or not (self.two_labels or self.many_labels))
        ):
            numbers.append(formula.target)
        text = [factor.columns[0] for factor in factors if factor.categorical]
        numeric = [column for factor in numbers for column in factor.columns]
        for role in self.roles:
            # A column of ids that is a term too is read as the term needs it.
            if role.column is not None and (
                role.numeric or not formula or role.column not in formula.columns
            ):
                (numeric if role.numeric else text).append(role.column)
        read = None if formula is None or formula.has_dot else _distinct(formula.columns + self.role_columns)
        return read, _distinct(text), _distinct(numeric)

    def with_dot(self, variables: Variables, columns: Iterable[str], target: str | None) -> Variables:
        """`variables` with the formula's `.`, if still open, standing for the `columns` with no other job."""
        formula = self.formula(variables)
        if formula is None or not formula.has_dot:
            return variables
        columns = list(columns)
        self.require(formula.mentioned, columns)
        taken = [*formula.offsets, *([formula.target] if formula.target else [])]
        busy = {*self.role_columns, target, *(column for factor in taken for column in factor.columns)}
        return replace(variables, dot=tuple(column for column in columns if column not in busy))

    def require(self, wanted: Iterable[str], present: Iterable[str]) -> None:
        present = list(present)
        for column in wanted:
            if column not in present:
                hint = did_you_mean(column, present) or f" The columns are {listing(present, 20) or 'none'}."
                raise FormulaError(f"There is no column {column!r}.{hint}")

    def pieces(self, variables: Variables) -> tuple[Piece, ...]:
        formula = self.formula(variables)
        if formula is None:
            late = [name for name, codes in variables.codes.items() if codes.get(ABSENT) == 0]
            return pieces_of([(name,) for name in variables.names], self.intercept, variables.codes, late)
        return pieces_of(products_of(formula.terms), self.intercept and formula.intercept, variables.codes)

    def check_levels(self, name: str, count: int, rows: int) -> None:
        if count > self.max_levels:
            cause = (
                "It looks like an ID column: leave it out" if count > rows / 20 else "Group its rare levels"
            )
            raise LimitError(
                f"Column {name!r} has {count:,} different values in {rows:,} rows, and a category may have "
                f"{self.max_levels:,} levels. {cause}, {id_hint(name)}, "
                "or raise max_levels (--max-levels)."
            )

    def check_size(self, variables: Variables, rows: int) -> None:
        """Refuse `variables`, met in `rows` rows, if they make too many levels or terms."""
        counts = {name: len(codes) for name, codes in variables.codes.items()}
        for name, count in counts.items():
            self.check_levels(name, count, rows)
        if len(variables.classes) > max(self.max_levels // 10, 2):
            raise LimitError(
                f"The target has {len(variables.classes):,} labels in {rows:,} rows, and may have a tenth of "
                f"max_levels (--max-levels), which is {self.max_levels:,}. Is it a number, or an ID?"
            )
        each = max(len(variables.classes) - 1, 1)
        if self.text is None:
            if self.intercept and "Intercept" in variables.numeric:
                raise FormulaError("A column is named 'Intercept': rename it, or pass intercept=False.")
            if each * (len(variables.names) + sum(counts.values()) + 1) <= self.max_terms:
                return
        widths = {piece.factors: each * piece.width(counts) for piece in self.pieces(variables)}
        if sum(widths.values()) > self.max_terms:
            widest = max(widths, key=widths.__getitem__)
            cause = f", {widths[widest]:,} of them from {':'.join(widest)}" if widths[widest] > each else ""
            cause += f", over {each + 1} labels" * (each > 1)
            raise LimitError(
                f"The model would have {sum(widths.values()):,} terms{cause}. The limit is "
                f"{self.max_terms:,}: use fewer columns or levels, or raise max_terms (--max-terms)."
            )

    def grown(self, layout: Layout, variables: Variables, rows: Rows, centre_on: Rows | None) -> Layout:
        """`layout` with the columns that `rows` need. A first layout is centred on `centre_on`, if given."""
        met = layout.reach(variables, rows)
        wider = layout.extended(met, self.pieces(met))
        return wider if layout.pieces or centre_on is None else wider.centred_on(centre_on, self.factors(met))

    def pinned(self, variables: Variables) -> dict[str, str]:
        """The reference level that the user chose, by category."""
        factors, chosen = self.factors(variables), {}
        for name in variables.categories:
            factor = factors.get(name, Factor(name, (name,)))
            level = self.reference.get(factor.columns[0]) if factor.reference is None else factor.reference
            if level is not None:
                chosen[name] = level_of(level)
        return chosen

    def sign(self, variables: Variables) -> float:
        """-1 if the working predictor is that of the other label than the event."""
        return -1.0 if self.two_labels and mirrored(variables.labels, self.event) else 1.0

    def strict(self) -> Schema:
        return replace(self, skip_missing=False)

    def ordered_levels(self, layout: Layout, variables: Variables) -> dict[str, list[str]]:
        """Each category's levels as reported: the reference, then the others in sorted order."""
        factors, pinned = self.factors(variables), self.pinned(variables)
        # With no constant among the columns, rows that lack a category leave "absent" as its only reference.
        constant = any(not piece.numeric and all(piece.full) for piece in layout.pieces)
        ordered = {}
        for name, levels in layout.level_map.items():
            ordered[name] = variables.sorted_levels(
                name, levels, name in factors and factors[name].categorical
            )
            if name in pinned and (constant or self.text is not None):
                ordered[name].sort(key=pinned[name].__ne__)
        return ordered

    def references(self, layout: Layout, variables: Variables) -> tuple[str, ...]:
        """The terms that the reference levels would have."""
        return tuple(
            f"{name}[T.{levels[0]}]" for name, levels in self.ordered_levels(layout, variables).items()
        )

    def report(self, layout: Layout, variables: Variables) -> tuple[tuple[str, ...], Array]:
        """The reported terms, and the matrix that takes working coefficients to theirs."""
        levels = self.ordered_levels(layout, variables)
        columns = reported_columns(layout.pieces, levels)
        transform = express(layout.described(), columns, levels)
        assert transform is not None, "two codings of the same terms span the same columns"
        return tuple(column.piece.name(column.cell) for column in columns), self.sign(variables) * transform
