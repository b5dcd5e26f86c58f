"""Powers and products of columns that lie far from zero, taken about a centre.

`year ** 2` is nearly a multiple of `year`, and `(year - 2015) ** 2` is not. The two differ by lower terms, so
a model that holds those terms is the same model with either.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from streaminfer._records import record
from streaminfer.features._coding import Lower, Piece
from streaminfer.features._polynomials import Monomial, Polynomial, added, leading, product


@record("centred-product", since=2)
class CentredProduct:
    """What stands in for a piece's numeric product: `scale` times the product of `variable - centre`."""

    scale: float
    variables: tuple[int, ...]
    """Places among the numeric variables, each as often as its power."""
    centres: tuple[float, ...]
    lower: tuple[tuple[tuple[str, ...], str, str], ...]
    """What it adds to the piece's own product: multiples of lower products, as fractions in hexadecimal."""

    def value(self, numbers: Sequence[Any]) -> Any:
        pairs = zip(self.variables, self.centres, strict=True)
        return math.prod((numbers[i] - centre for i, centre in pairs), start=self.scale)

    def added(self) -> Lower:
        return {
            frozenset(names): Fraction(int(top, 16), int(bottom, 16)) for names, top, bottom in self.lower
        }


def centred_products(
    pieces: Sequence[Piece], polynomials: Mapping[str, Polynomial], centres: Mapping[str, float]
) -> tuple[CentredProduct | None, ...]:
    """A stand-in for each piece that can have one, or nothing if none can.

    `centres` holds every numeric variable, in order, with 0 for those that lie near zero.
    """
    span = _Span(pieces, polynomials)
    found = tuple(span.centred(piece, centres) for piece in pieces)
    return found if any(found) else ()


class _Span:
    """The numeric products of a model, and the categories that it crosses each with."""

    def __init__(self, pieces: Sequence[Piece], polynomials: Mapping[str, Polynomial]) -> None:
        self.crossed: dict[frozenset[str], set[frozenset[str]]] = defaultdict(set)
        self.products: dict[frozenset[str], Polynomial] = {}
        self.led_by: dict[Monomial, list[frozenset[str]]] = defaultdict(list)
        for piece in pieces:
            key = frozenset(piece.numeric)
            if key not in self.crossed:
                self.products[key] = product(polynomials[name] for name in piece.numeric) or {}
                if top := leading(self.products[key]):
                    self.led_by[top].append(key)
            self.crossed[key] |= piece.spans

    def centred(self, piece: Piece, centres: Mapping[str, float]) -> CentredProduct | None:
        own = self.products[frozenset(piece.numeric)]
        top = leading(own)
        if top is None or len(top) < 2 or not 1e-300 < abs(own[top]) < 1e300:
            return None
        far = {name: centres[name] for name in top if centres[name]}
        moved, lower = far, self._difference(piece, top, far)
        if lower is None:
            # Some lower term is absent. In `x + x:z`, z can be moved though x cannot.
            moved = {}
            for name, centre in far.items():
                if (more := self._difference(piece, top, moved | {name: centre})) is not None:
                    moved, lower = moved | {name: centre}, more
        if not lower:
            return None
        return CentredProduct(
            float(own[top]),
            tuple(map(list(centres).index, top)),
            tuple(moved.get(name, 0.0) for name in top),
            tuple((tuple(sorted(key)), hex(v.numerator), hex(v.denominator)) for key, v in lower.items()),
        )

    def _difference(self, piece: Piece, top: Monomial, centres: Mapping[str, float]) -> Lower | None:
        """The centred product less the piece's own, in the model's products; None if it lacks one."""
        own = self.products[frozenset(piece.numeric)]
        centred = product({(name,): Fraction(1), (): -Fraction(centres.get(name, 0))} for name in top)
        if centred is None:
            return None
        rest, lower, needed = added(added({}, centred, own[top]), own, -1), {}, piece.spans
        while monomial := max(rest, key=len, default=()):
            key = next((key for key in self.led_by[monomial] if needed <= self.crossed[key]), None)
            if key is None:
                return None
            lower[key] = rest[monomial] / self.products[key][monomial]
            rest = added(rest, self.products[key], -lower[key])
        if rest and not piece.movable:
            return None
        return added(lower, {frozenset(): rest.get((), Fraction())})
