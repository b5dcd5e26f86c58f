"""Treatment coding: which indicator columns a model's terms need, and how one coding maps to another.

A term such as `x:a:b` is coded as statsmodels codes it: by as many pieces as it takes to span the term
without repeating what earlier terms span. In a piece, a category is full (a column for each level) or
reduced (one level is left out).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.features._polynomials import added
from streaminfer.features._variables import ABSENT

Lower = dict[frozenset[str], Fraction]
"""A sum of multiples of numeric products, each given by its variables. The empty product is 1."""


@record("piece")
class Piece:
    """A product of `factors`, in the order written. The piece with no factor is the intercept."""

    factors: tuple[str, ...]
    categories: tuple[str, ...] = ()
    full: tuple[bool, ...] = ()
    movable: bool = False
    """Whether the model spans these columns without their numeric part, so that it may be shifted."""

    @property
    def numeric(self) -> tuple[str, ...]:
        return tuple(name for name in self.factors if name not in self.categories)

    @property
    def spans(self) -> set[frozenset[str]]:
        """The interactions of categories that these columns hold: a full category may be left out."""
        choices = [
            ((n,), ()) if full else ((n,),) for n, full in zip(self.categories, self.full, strict=True)
        ]
        return {frozenset(itertools.chain(*choice)) for choice in itertools.product(*choices)}

    def width(self, counts: Mapping[str, int]) -> int:
        return math.prod(
            counts[name] - (not full) for name, full in zip(self.categories, self.full, strict=True)
        )

    def cells(self, levels: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, ...]]:
        """The levels of each column, the first category varying fastest. First levels are left out."""
        choices = [
            levels[name][0 if full else 1 :] for name, full in zip(self.categories, self.full, strict=True)
        ]
        return (cell[::-1] for cell in itertools.product(*choices[::-1]))

    def name(self, cell: Sequence[str]) -> str:
        marks = {
            name: f"[{level}]" if full else f"[T.{level}]"
            for name, full, level in zip(self.categories, self.full, cell, strict=True)
        }
        return ":".join(name + marks.get(name, "") for name in self.factors) or "Intercept"


def pieces_of(
    terms: Iterable[Sequence[str]],
    intercept: bool,
    categories: Collection[str],
    reduced: Collection[str] = (),
) -> tuple[Piece, ...]:
    """The pieces that code `terms`. Categories in `reduced` never stand in for a missing intercept."""
    spanned: dict[frozenset[str], set[frozenset[str]]] = {frozenset(): set()}
    found: list[tuple[Sequence[str], dict[str, bool]]] = []
    for term in [()] * intercept + list(terms):
        own = [name for name in term if name in categories]
        seen = spanned.setdefault(frozenset(term).difference(own), set())
        subsets = [s for size in range(len(own) + 1) for s in itertools.combinations(own, size)]
        if any(name in reduced for name in own):
            subsets.remove(())
        wanted = [dict.fromkeys(subset, False) for subset in subsets if frozenset(subset) not in seen]
        seen.update(map(frozenset, subsets))
        while _absorb_one(wanted):
            pass
        found += [(term, coding) for coding in wanted]

    pieces = []
    for term, coding in found:
        factors = tuple(name for name in term if name in coding or name not in categories)
        own = [name for name in factors if name in coding]
        piece = Piece(factors, tuple(own), tuple(coding[name] for name in own))
        pieces.append(replace(piece, movable=bool(piece.numeric) and piece.spans <= spanned[frozenset()]))
    return tuple(pieces)


def _absorb_one(codings: list[dict[str, bool]]) -> bool:
    """Join a piece and the same piece times a reduced category into one, with that category full."""
    for i, short in enumerate(codings):
        for long in codings[i + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (extra,) = long.keys() - short.keys()
                long[extra] = True
                del codings[i]
                return True
    return False


@dataclass(frozen=True)
class Column:
    """The indicator of `cell` times (the piece's numeric product plus `lower`)."""

    piece: Piece
    cell: tuple[str, ...]
    lower: Lower = field(default_factory=dict)


def substituted(column: Column, sums: Mapping[str, Lower]) -> Column:
    """`column` with each variable that is in `sums` replaced by its sum of others."""
    own = frozenset(column.piece.numeric)
    total: Lower = {own: Fraction(-1)}
    for product, weight in added(column.lower, {own: Fraction(1)}).items():
        choices = [sums[name].items() for name in product if name in sums]
        for choice in itertools.product(*choices):
            key = product.difference(sums).union(*(names for names, _ in choice))
            total = added(total, {key: math.prod((factor for _, factor in choice), start=weight)})
    return replace(column, lower=total)


_Key = tuple[frozenset[str], frozenset[tuple[str, str]]]


def _numeric_basis(have: Sequence[Column]) -> Callable[[Column], list[tuple[frozenset[str], float]]]:
    """A function that writes a column's numeric part in those of `have`, where its columns agree on them.

    It rounds last, so that products about two nearby centres keep their digits however far off zero is.
    """
    basis: dict[frozenset[str], Lower] = {}
    for column in have:
        key = frozenset(column.piece.numeric)
        if basis.setdefault(key, column.lower) != column.lower:
            basis[key] = {}

    def rewritten(key: frozenset[str], lower: Lower) -> Lower:
        total = {key: Fraction(1)}
        for product, weight in added(lower, basis.get(key, {}), -1).items():
            total = added(total, plain(product), weight)
        return total

    @functools.cache
    def plain(key: frozenset[str]) -> Lower:
        return rewritten(key, {})

    def weights(column: Column) -> list[tuple[frozenset[str], float]]:
        key = frozenset(column.piece.numeric)
        if column.lower == basis.get(key, {}):
            return [(key, 1.0)]
        return [(product, float(weight)) for product, weight in rewritten(key, column.lower).items()]

    return weights


def express(
    wanted: Sequence[Column], have: Sequence[Column], levels: Mapping[str, Sequence[str]]
) -> Array | None:
    """The matrix R with `wanted = have @ R` on rows whose levels are among `levels`; None if there is none.

    Both sides are written in one basis: indicators of other than first levels, times the numeric products of
    `have`. In those rows a numeric variable that `have` lacks is 0, and a category that it lacks is absent.
    """
    numeric = {name for column in have for name in column.piece.numeric}
    known = {name: set(values) for name, values in levels.items()}
    in_basis = _numeric_basis(have)

    def indicator(name: str, level: str) -> list[tuple[tuple[tuple[str, str], ...], float]]:
        if name not in levels:
            return [((), 1.0)] if level == ABSENT else []
        if level == levels[name][0]:
            return [((), 1.0), *((((name, other),), -1.0) for other in levels[name][1:])]
        return [(((name, level),), 1.0)] if level in known[name] else []

    def expand(column: Column) -> Iterator[tuple[_Key, float]]:
        weights = [pair for pair in in_basis(column) if pair[0] <= numeric]
        for choice in itertools.product(*map(indicator, column.piece.categories, column.cell)):
            cell = frozenset(pair for pairs, _ in choice for pair in pairs)
            sign = math.prod(sign for _, sign in choice)
            for product, weight in weights:
                yield (product, cell), sign * weight

    index: dict[_Key, int] = {}
    sides = np.zeros((len(have), len(have))), np.zeros((len(have), len(wanted)))
    for side, columns in zip(sides, (have, wanted), strict=True):
        for j, column in enumerate(columns):
            for key, value in expand(column):
                if index.setdefault(key, len(index)) >= len(have):
                    return None
                side[index[key], j] += value
    if np.count_nonzero(sides[0]) == np.count_nonzero(np.diagonal(sides[0]) == 1.0):
        return sides[1]
    return np.linalg.solve(*sides)
