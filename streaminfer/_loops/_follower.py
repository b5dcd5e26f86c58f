"""Between packed rows and a tracker. `_follower.c` does the same, and a test holds the two together."""

from __future__ import annotations

import math
import struct
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaminfer._loops._twins import twinned

Array = NDArray[Any]


class Curves(NamedTuple):
    """A spline's columns, as a polynomial for each stretch between two `breaks` and beyond the outermost."""

    variable: int
    lowest: float
    highest: float
    """The variable is first clipped to these."""
    breaks: Array
    origins: Array
    """For each stretch, what is subtracted from the variable."""
    coefficients: Array
    """A row for each stretch and power, the highest power first, and a column for each of the spline's."""


class Product(NamedTuple):
    """`scale` times the product of `number - centre`, less `shift`, in the column that the codes pick."""

    scale: float
    shift: float
    factors: tuple[tuple[int, float], ...]
    """Each number's place and centre. The splines' columns follow the row's own numbers."""
    categories: tuple[tuple[int, int], ...]
    """Each category's place, and how many levels it has."""
    columns: Array
    """By codes, the last varying fastest; -1 for none."""


class Recipe(NamedTuple):
    """How a row's numbers and codes make its working columns."""

    width: int
    references: tuple[int, ...]
    """For each category, the code that stands in for -1."""
    curves: tuple[Curves, ...]
    products: tuple[Product, ...]


def _working(recipe: Recipe, values: Sequence[float]) -> bytes:
    split = len(values) - len(recipe.references)
    numbers, row = list(values[:split]), np.zeros(recipe.width + 1)
    codes = [int(c) if c >= 0 else r for c, r in zip(values[split:], recipe.references, strict=True)]
    for variable, lowest, highest, breaks, origins, coefficients in recipe.curves:
        value = min(max(numbers[variable], lowest), highest)
        stretch, powers = bisect_right(breaks, value), len(coefficients) // len(origins)
        curve = np.zeros(coefficients.shape[1])
        for coefficient in coefficients[stretch * powers : (stretch + 1) * powers]:
            curve = curve * (value - origins[stretch]) + coefficient
        numbers += curve.tolist()
    for scale, shift, factors, categories, columns in recipe.products:
        cell = 0
        for place, count in categories:
            cell = cell * count + codes[place]
        row[int(columns[cell])] = math.prod([numbers[i] - c for i, c in factors], start=scale) - shift
    return row[:-1].tobytes()


@twinned
class Follower:
    """Hands packed rows of `size` bytes to a tracker's `add`, and points to its `at`.

    Both begin with `variables` doubles, which without a `recipe` are what the tracker takes. The tracker has
    seen the staged rows up to byte `seen`. It takes up to `most` bytes at once, and none from `expires`.
    """

    def __init__(
        self,
        add: Callable[..., bool],
        at: Callable[..., Any],
        recipe: Recipe | None,
        variables: int,
        size: int,
        sign: float,
        seen: int,
        most: int,
        expires: int,
    ) -> None:
        self._add, self._at, self._recipe, self._size, self._sign = add, at, recipe, size, sign
        self._seen, self._most, self._expires = seen, most, expires
        self._row, self._point = struct.Struct(f"{variables + 3}d"), struct.Struct(f"{variables + 1}d")

    def catch_up(self, staged: bytearray, /) -> bool:
        """Take in the rows staged since last time. False if a new tracker is needed instead."""
        seen, end, recipe = self._seen, len(staged), self._recipe
        if seen == end:
            return True
        if not 0 <= seen < end < self._expires or end - seen > self._most:
            return False
        self._seen = -1  # An interrupt part-way must not leave a row half counted.
        for start in range(seen, end, self._size):
            *values, y, weight, offset = self._row.unpack_from(staged, start)
            where = (staged, start) if recipe is None else (_working(recipe, values), 0)
            if not self._add(*where, y, weight, self._sign * offset):
                return False
        self._seen = end
        return True

    def predict(self, staged: bytearray, point: object, /) -> Any:
        """The predictor at a packed `point`, which ends with its offset. None without one, or a tracker."""
        if not isinstance(point, bytes) or len(point) != self._point.size or not self.catch_up(staged):
            return None
        *values, offset = self._point.unpack(point)
        eta = self._at(point if self._recipe is None else _working(self._recipe, values), 0)
        return self._sign * eta + offset if isinstance(eta, float) else eta
