"""The working columns that a method sees, and the numeric blocks made of them.

Working columns leave out the first level seen, so that a later level only ever appends a column. The
reported terms, whose reference level may change as levels arrive, are a linear map away.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import zip_longest
from typing import Any

import numpy as np

from streaminfer._block import Array, Block, Matrix
from streaminfer._loops._follower import Product, Recipe
from streaminfer._records import later, record
from streaminfer.features._centring import CentredProduct, centred_products
from streaminfer.features._coding import Column, Lower, Piece, substituted
from streaminfer.features._polynomials import added, polynomials_of, steps_of
from streaminfer.features._rows import Rows, fill, joined, memory_order
from streaminfer.features._splines import Basis, SeenRange
from streaminfer.features._terms import Factor
from streaminfer.features._variables import Variables

# Past this many columns for each one that a row can fill, sparse products are the cheaper.
_SPARSE_RATIO = 6
_SPARSE_WIDTH = 100


@record("layout")
class Layout:
    """`columns` holds a piece's index and a cell's levels for each working column."""

    numeric: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    levels: tuple[tuple[str, ...], ...] = ()
    pieces: tuple[Piece, ...] = ()
    shifts: tuple[float, ...] = ()
    columns: tuple[tuple[int, tuple[str, ...]], ...] = ()
    products: tuple[CentredProduct | None, ...] = later(2, ())
    """What stands in for each piece's numeric product, before its shift. Empty if nothing does."""
    bases: tuple[Basis, ...] = later(2, ())
    """Of the numeric variables that are the arguments of splines. Pieces name their columns."""
    classes: int = later(2, 0)
    """How many of `Variables.classes` its rows have met."""

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def constant(self) -> int | None:
        return 0 if self.pieces and not self.pieces[0].factors else None

    @property
    def sparse(self) -> bool:
        return self.width > max(_SPARSE_WIDTH, _SPARSE_RATIO * len(self.pieces))

    @functools.cached_property
    def level_map(self) -> dict[str, tuple[str, ...]]:
        return dict(zip(self.categories, self.levels, strict=True))

    def described(self) -> list[Column]:
        lower = [
            added(product.added() if product else {}, {frozenset(): Fraction(shift)}, -1)
            for product, shift in zip_longest(self.products, self.shifts)
        ]
        return [Column(self.pieces[i], cell, lower[i]) for i, cell in self.columns]

    def described_in(self, other: Layout) -> list[Column]:
        """`described`, but in the columns of the splines of `other`, whose bases span these."""
        sums: dict[str, Lower] = {}
        for mine, theirs in zip(self.bases, other.bases, strict=True):
            keys = [*(frozenset([name]) for name in theirs.columns), frozenset[str]()]
            for name, weights in (
                () if mine.same_as(theirs) else zip(mine.columns, mine.written_in(theirs), strict=True)
            ):
                sums[name] = {
                    key: Fraction(weight) for key, weight in zip(keys, weights, strict=True) if weight
                }
        return [substituted(column, sums) for column in self.described()] if sums else self.described()

    def same_as(self, other: Layout) -> bool:
        mine, theirs = (
            (x.columns, x.shifts, x.levels, x.classes, [p and vars(p) for p in (*x.pieces, *x.products)])
            for x in (self, other)
        )
        return mine == theirs

    def has_all(self, variables: Variables) -> bool:
        """Whether it `covers` any rows that were read under `variables`."""
        mine, theirs = (
            (self.numeric, self.levels, self.classes),
            (variables.numeric, variables.levels, len(variables.classes)),
        )
        return bool(self.pieces) and mine == theirs

    def covers(self, rows: Rows) -> bool:
        return (
            bool(self.pieces)
            and not (self.classes and rows.y.max() >= self.classes)
            and len(rows.numbers) <= len(self.numeric)
            and len(rows.codes) <= len(self.categories)
            and all(codes.max() < len(levels) for codes, levels in zip(rows.codes, self.levels, strict=False))
        )

    def reach(self, variables: Variables, rows: Rows) -> Variables:
        """The part of `variables` that this layout and `rows` have met, whatever came after them."""
        counts = [len(levels) for levels in self.levels]
        counts += [1] * (len(rows.codes) - len(counts))
        for i, codes in enumerate(rows.codes):
            counts[i] = max(counts[i], int(codes.max()) + 1)
        categories = variables.categories[: len(counts)]
        met = {*variables.numeric[: max(len(self.numeric), len(rows.numbers))], *categories}
        levels = tuple(levels[:count] for levels, count in zip(variables.levels, counts, strict=False))
        names = tuple(name for name in variables.names if name in met)
        classes = variables.classes and variables.classes[: max(self.classes, int(rows.y.max()) + 1)]
        return Variables(names, categories, levels, dot=variables.dot, classes=classes, bases=variables.bases)

    def extended(self, variables: Variables, pieces: Sequence[Piece]) -> Layout:
        """With columns appended for what is new in `variables`, whose pieces are `pieces`."""
        place = {piece.factors: i for i, piece in enumerate(self.pieces)}
        merged = list(self.pieces)
        for piece in pieces:
            if piece.factors not in place:
                place[piece.factors] = len(merged)
                merged.append(piece)
        levels = dict(zip(variables.categories, variables.levels, strict=True))
        cells = [(place[piece.factors], cell) for piece in pieces for cell in piece.cells(levels)]
        return Layout(
            variables.numeric,
            variables.categories,
            variables.levels,
            tuple(merged),
            self.shifts + (0.0,) * (len(merged) - len(self.pieces)),
            tuple(dict.fromkeys([*self.columns, *cells])),
            self.products,
            variables.bases,
            len(variables.classes),
        )

    def centred_on(self, rows: Rows, factors: Mapping[str, Factor]) -> Layout:
        """With each variable, and then each product, that lies far from zero moved by its median over `rows`.

        A timestamp then loses no digits in the sums of squares, and a constant column is exactly zero.
        `factors` are the formula's, which show the variables that are powers or products of others.
        """
        sample, layout = rows[:: max(1, len(rows) // 256)].numbers, self
        numeric = [factors[name] for name in self.numeric if name in factors and not factors[name].spline]
        numeric += [Factor(name, (name,)) for name in self._spline_columns]
        if any(f.compute for f in numeric) or any(len(piece.numeric) > 1 for piece in self.pieces):
            polynomials = polynomials_of(tuple((factor, steps_of(factor)) for factor in numeric))
            centres = dict(zip(self.numeric, map(_centre, sample), strict=True))
            centres |= dict.fromkeys(self._spline_columns, 0.0)
            layout = replace(self, products=centred_products(self.pieces, polynomials, centres))
        shifts = [
            _centre(values) if piece.movable and np.ndim(values) else 0.0
            for piece, values in zip(self.pieces, layout._products(self._padded(sample, 0.0)), strict=True)
        ]
        return replace(layout, shifts=tuple(shifts))

    @property
    def _spline_columns(self) -> list[str]:
        return [name for basis in self.bases for name in basis.columns]

    def ranges(self, rows: Rows) -> tuple[SeenRange, ...]:
        """Where `rows` lie for each spline."""
        return tuple(SeenRange.of(rows.numbers[self.numeric.index(b.name)], b) for b in self.bases)

    def _padded(self, numbers: Sequence[Any], zero: Any) -> list[Any]:
        return [*numbers, *[zero] * (len(self.numeric) - len(numbers))]

    def _products(self, numbers: Sequence[Any]) -> list[Any]:
        """Each piece's numeric product before its shift, from a value or a vector for each variable."""
        if self.bases:
            curves = (basis.at(np.asarray(numbers[self.numeric.index(basis.name)])) for basis in self.bases)
            numbers = [*numbers[: len(self.numeric)], *itertools.chain(*curves)]
        return [
            product.value(numbers) if product else _product([numbers[i] for i in numeric])
            for product, (numeric, _, _) in zip_longest(self.products, self._plan)
        ]

    @functools.cached_property
    def _plan(self) -> list[tuple[list[int], list[int], Array]]:
        """For each piece: its numeric variables, its categories, and each cell's column or -1."""
        numeric = (*self.numeric, *self._spline_columns)
        place = {name: i for names in (numeric, self.categories) for i, name in enumerate(names)}
        codes = {
            name: {level: i for i, level in enumerate(levels)} for name, levels in self.level_map.items()
        }
        tables = [np.full([len(codes[name]) for name in piece.categories], -1) for piece in self.pieces]
        for column, (i, cell) in enumerate(self.columns):
            at = tuple(
                codes[name][level] for name, level in zip(self.pieces[i].categories, cell, strict=True)
            )
            tables[i][at] = column
        return [
            ([place[name] for name in piece.numeric], [place[name] for name in piece.categories], table)
            for piece, table in zip(self.pieces, tables, strict=True)
        ]

    @functools.cached_property
    def origin(self) -> Array | None:
        """What to subtract from the numeric variables if, after any intercept, they are the columns."""
        lead = int(self.constant is not None)
        if (
            self.categories
            or self.products
            or [p.factors for p in self.pieces[lead:]] != [(name,) for name in self.numeric]
        ):
            return None
        return np.array(self.shifts)

    def block(self, *parts: Rows) -> Block:
        """The rows of all `parts`, in working columns."""
        if self.origin is None or any(len(part.numbers) < len(self.numeric) for part in parts):
            rows = parts[0] if len(parts) == 1 else joined(parts)
            return Block(self._matrix(rows), rows.y, *rows.roles)

        rows = parts[0] if len(parts) == 1 else joined([Rows((), (), p.y, *p.roles) for p in parts])
        lead, stop = self.width - len(self.numeric), 0
        columns = np.empty((self.width, len(rows)), order=memory_order(max(parts, key=len).numbers))
        for part in parts:
            start, stop = stop, stop + len(part)
            fill(columns[lead:, start:stop], part.numbers)
        columns[:lead] = 1.0
        if any(self.shifts):
            columns -= self.origin[:, None]
        return Block(columns.T, rows.y, *rows.roles)

    def _matrix(self, rows: Rows) -> Matrix:
        count = len(rows)
        numbers = self._products(self._padded(rows.numbers, np.zeros(count)))
        codes = [*rows.codes, *[np.zeros(count, dtype=np.int32)] * (len(self.categories) - len(rows.codes))]
        entries = [
            (table[tuple(codes[i] for i in categories)], values - shift)
            for (_, categories, table), values, shift in zip(self._plan, numbers, self.shifts, strict=True)
        ]
        if self.sparse:
            return _sparse(entries, count, self.width)
        # A left-out cell has column -1, and so is written to a spare last column.
        columns = np.zeros((self.width + 1, count))
        each = np.arange(count)
        for at, values in entries:
            columns[at, each if np.ndim(at) else slice(None)] = values
        return columns[:-1].T

    @functools.cached_property
    def exclusive(self) -> tuple[int, ...]:
        """The columns of the widest piece. A row fills one of them at most."""
        if not self.categories:
            return ()
        widest = max((table[table >= 0] for _, _, table in self._plan), key=len)
        return tuple(np.sort(widest).tolist())

    def recipe(self, references: tuple[int, ...]) -> Recipe:
        """`vector` as plain data, with the `references` in place of codes of -1."""
        products = []
        for product, (numeric, categories, table), shift in zip_longest(
            self.products, self._plan, self.shifts
        ):
            factors = zip(product.variables, product.centres, strict=True) if product else None
            products.append(
                Product(
                    product.scale if product else 1.0,
                    shift,
                    tuple(factors or ((place, 0.0) for place in numeric)),
                    tuple(zip(categories, table.shape, strict=True)),
                    table.ravel().astype(np.float64),
                )
            )
        curves = tuple(basis.curves(self.numeric.index(basis.name)) for basis in self.bases)
        return Recipe(self.width, references, curves, tuple(products))

    def vector(self, numbers: Sequence[float], codes: Sequence[int]) -> Array:
        """One row in working columns; it must give every variable of the layout."""
        row = np.zeros(self.width + 1)
        for (_, categories, table), value, shift in zip(
            self._plan, self._products(numbers), self.shifts, strict=True
        ):
            row[table[tuple([codes[i] for i in categories])]] = value - shift
        return row[:-1]


def _product(factors: list[Any]) -> Any:
    """A lone vector is not copied."""
    return math.prod(factors[1:], start=factors[0]) if factors else 1


def _centre(values: Array) -> float:
    """The median, or 0 if that is small beside the spread."""
    values = np.sort(values)
    low, middle, high = (values[len(values) * k // 8] for k in (1, 4, 7))
    return float(middle) if abs(middle) > (high - low) / 4 else 0.0


def _sparse(entries: Sequence[tuple[Any, Any]], count: int, width: int) -> Matrix:
    from scipy import sparse

    columns = np.empty((count, len(entries)), dtype=np.int32)
    values = np.empty(columns.shape)
    for k, (at, value) in enumerate(entries):
        columns[:, k], values[:, k] = at, value
    kept = columns >= 0
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
    return sparse.csr_array((values[kept], columns[kept], starts), shape=(count, width))


def reported_columns(pieces: Sequence[Piece], levels: Mapping[str, Sequence[str]]) -> list[Column]:
    """The columns of the reported terms, given each category's levels with the reference first."""
    return [Column(piece, cell) for piece in pieces for cell in piece.cells(levels)]
