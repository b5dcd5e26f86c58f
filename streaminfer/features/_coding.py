"""Treatment coding: which indicator columns a model's terms need, and how one coding maps to another.

A term such as `x:a:b` is coded as statsmodels codes it: by as many pieces as it takes to span the term
without repeating what earlier terms span. In a piece, a category is full (a column for each level) or
reduced (one level is left out).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.features._variables import ABSENT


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
        choices = [((name,), ()) if coding[name] else ((name,),) for name in own]
        movable = len(own) < len(factors) and all(
            frozenset(itertools.chain(*choice)) in spanned[frozenset()]
            for choice in itertools.product(*choices)
        )
        pieces.append(Piece(factors, tuple(own), tuple(coding[name] for name in own), movable))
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
    """The indicator of `cell` times (the piece's numeric product minus `shift`)."""

    piece: Piece
    cell: tuple[str, ...]
    shift: float = 0.0


_Key = tuple[frozenset[str], frozenset[tuple[str, str]]]


def express(
    wanted: Sequence[Column], have: Sequence[Column], levels: Mapping[str, Sequence[str]]
) -> Array | None:
    """The matrix R with `wanted = have @ R` on rows whose levels are among `levels`; None if there is none.

    Both sides are written in one basis: products of indicators of other than first levels. In those rows
    a numeric variable that `have` lacks is 0, and a category that it lacks is absent.
    """
    numeric = {name for column in have for name in column.piece.numeric}
    known = {name: set(values) for name, values in levels.items()}

    def indicator(name: str, level: str) -> list[tuple[tuple[tuple[str, str], ...], float]]:
        if name not in levels:
            return [((), 1.0)] if level == ABSENT else []
        if level == levels[name][0]:
            return [((), 1.0), *((((name, other),), -1.0) for other in levels[name][1:])]
        return [(((name, level),), 1.0)] if level in known[name] else []

    def expand(column: Column) -> Iterator[tuple[_Key, float]]:
        for choice in itertools.product(*map(indicator, column.piece.categories, column.cell)):
            cell = frozenset(pair for pairs, _ in choice for pair in pairs)
            sign = math.prod(sign for _, sign in choice)
            if numeric.issuperset(column.piece.numeric):
                yield (frozenset(column.piece.numeric), cell), sign
            if column.shift:
                yield (frozenset(), cell), -sign * column.shift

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
