"""Splines: curves made of polynomial pieces, which join at *knots*.

A row carries a spline's argument as one numeric variable. The layout turns it into the columns of the
spline's *basis*, the curves whose weighted sums make up all curves with those knots.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, packed
from streaminfer._loops._follower import Curves
from streaminfer._records import record

# Knots any closer would make slopes overflow.
_SMALLEST = 1e-30


@dataclass(frozen=True)
class Spline:
    """A call of `bs` or `cr`, with patsy's arguments."""

    function: str
    argument: str
    """The text of its first argument."""
    inner: int
    """The number of knots between the bounds."""
    knots: tuple[float, ...] | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    degree: int = 3
    include_intercept: bool = False
    centred: bool = False

    @property
    def width(self) -> int:
        if self.function == "cr":
            return self.inner + 2 - self.centred
        return self.inner + self.degree + self.include_intercept

    @property
    def spans_constant(self) -> bool:
        return not self.centred if self.function == "cr" else self.include_intercept

    @property
    def needs_rows(self) -> bool:
        """Whether the formula leaves some of its basis to the data."""
        unplaced = self.knots is None and self.inner > 0
        return unplaced or self.centred or None in (self.lower_bound, self.upper_bound)

    def columns(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}[{k}]" for k in range(self.width))

    def basis(self, name: str, values: Array) -> Basis:
        """The basis that patsy makes of `values`, or a usable one where it would refuse them."""
        values = np.where(np.abs(values) < _SMALLEST, 0.0, values)
        lower, upper = self._bounds(values)
        inner = self._quantiles(values, lower, upper) if self.knots is None else self.knots
        knots = tuple(map(float, (lower, *inner, upper)))
        natural = self.function == "cr"
        basis = Basis(name, self.columns(name), knots, self.degree, natural)
        return (
            replace(basis, centre=tuple(basis.every(values).mean(axis=0).tolist())) if self.centred else basis
        )

    def call(self, knots: tuple[str, ...]) -> str:
        """The same spline with all its `knots` written out, the bounds first and last."""
        more = (
            f", degree={self.degree}" * (self.degree != 3)
            + ", include_intercept=True" * self.include_intercept
        )
        more += ", constraints='center'" * self.centred
        return (
            f"{self.function}({self.argument}, knots=[{', '.join(knots[1:-1])}], lower_bound={knots[0]}, "
            f"upper_bound={knots[-1]}{more})"
        )

    def _bounds(self, values: Array) -> tuple[float, float]:
        """The range of `values`, widened to hold the knots that are given: sorted rows reach those late."""
        given = [v for v in (self.lower_bound, *(self.knots or ()), self.upper_bound) if v is not None]
        least, most = float(values.min()), float(values.max())
        span = max([most, *given]) - min([least, *given])
        gap = max(span / (self.inner + 1), 1e-6 * abs(most)) if span else max(1.0, 1e-6 * abs(most))
        lower, upper = self.lower_bound, self.upper_bound
        if lower is None:
            lower = least if not given or least < given[0] else given[0] - gap
        if upper is None:
            top = max([lower, *given])
            upper = most if most > top else top + gap
        return lower, upper

    def _quantiles(self, values: Array, lower: float, upper: float) -> Array:
        inside = values[(values >= lower) & (values <= upper)]
        shares = np.linspace(0, 100, self.inner + 2)[1:-1]
        # Ties can put several quantiles on one value, or one on a bound. Then the next choice is taken.
        choices = [inside, np.unique(inside)] if self.function == "bs" else [np.unique(inside)]
        for choice in choices if len(inside) else ():
            knots = np.percentile(choice, shares)
            if self.are_usable(knots, lower, upper):
                return knots
        return lower + (upper - lower) * shares / 100

    def are_usable(self, knots: Array, lower: float, upper: float) -> bool:
        """Whether `knots` lie between the bounds, and none comes so often that the curve would break."""
        most = 1 if self.function == "cr" else max(self.degree, 1)
        repeats = np.unique(knots, return_counts=True)[1]
        return bool(((knots > lower) & (knots < upper)).all() and (repeats <= most).all())


@record("spline-basis", since=2)
class Basis:
    """The `columns` that the variable `name` makes. `knots` has the bounds first and last.

    Beyond the bounds a natural spline goes on as a straight line, and a B-spline as its outermost piece.
    """

    name: str
    columns: tuple[str, ...]
    knots: tuple[float, ...]
    degree: int
    natural: bool
    centre: tuple[float, ...] = ()
    """If the curve is to average zero: the mean of `every` over the rows that gave the knots."""

    def at(self, values: Array) -> Array:
        """The columns at `values`, as an array of columns by values."""
        return self._kept(self.every(values)).T

    def curves(self, variable: int) -> Curves:
        """`at` as polynomials, for single rows that hold the argument at the place `variable`."""
        return Curves(variable, *self._reach, *self._polynomials)

    def every(self, values: Array) -> Array:
        """All curves of the basis, before any is dropped for the intercept's sake."""
        lower, upper = self.knots[0], self.knots[-1]
        values = np.clip(values, *self._reach)
        if not self.natural:
            return self._curves(values)
        inside = np.clip(values, lower, upper)
        curves, beyond = self._curves(inside), values - inside
        return curves + beyond[..., None] * self._curves(inside, 1) if beyond.any() else curves

    def same_as(self, other: Basis) -> bool:
        return (self.knots, self.centre) == (other.knots, other.centre)

    def spans(self, other: Basis) -> bool:
        """Whether, with a constant, it makes the same curves. A B-spline's bounds change none of them."""
        inner = slice(None) if self.natural else slice(1, -1)
        return self.knots[inner] == other.knots[inner]

    def written_in(self, other: Basis) -> Array:
        """Each column's weights on the columns of `other`, which `spans` it, and then on a constant."""
        edges = np.unique(other.knots)
        points = np.linspace(edges[:-1], edges[1:], self.degree + 3)[1:-1].ravel()
        holds_constant = len(other.columns) == other.every(points).shape[1]
        basis = np.column_stack([other.at(points).T, np.full(len(points), 1.0 - holds_constant)])
        return np.linalg.lstsq(basis, self.at(points).T)[0].T

    def _kept(self, every: Array) -> Array:
        return every @ self._centring if self.centre else every[..., -len(self.columns) :]

    @property
    def _reach(self) -> tuple[float, float]:
        """What values are clipped to: a stray one far out must not make the sums of squares overflow."""
        lower, upper = self.knots[0], self.knots[-1]
        return lower - 1e6 * (upper - lower), upper + 1e6 * (upper - lower)

    @functools.cached_property
    def _polynomials(self) -> tuple[Array, Array, Array]:
        """Taylor's expansion at the start of each stretch, and at the lower bound for what lies below it."""
        breaks = np.unique(self.knots)
        origins, powers = np.r_[breaks[0], breaks], range(3 if self.natural else self.degree, -1, -1)
        terms = np.stack([self._curves(origins, k) / math.factorial(k) for k in powers], axis=1)
        if self.natural:
            terms[[0, -1], :-2] = 0.0
        return packed(breaks), packed(origins), packed(self._kept(terms).reshape(-1, len(self.columns)))

    @functools.cached_property
    def _curves(self) -> Callable[..., Array]:
        from scipy import interpolate

        if self.natural:
            return interpolate.CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        knots = np.pad(self.knots, self.degree, mode="edge")
        return interpolate.BSpline(knots, np.eye(len(knots) - self.degree - 1), self.degree)

    @functools.cached_property
    def _centring(self) -> Array:
        return np.linalg.qr(np.array(self.centre)[:, None], mode="complete")[0][:, 1:]


@record("spline-range", since=2)
class SeenRange:
    """The values of a spline's argument so far: their extremes, and how many lay outside its bounds."""

    lowest: float
    highest: float
    outside: int

    @classmethod
    def of(cls, values: Array, basis: Basis) -> SeenRange:
        outside = np.count_nonzero(values < basis.knots[0]) + np.count_nonzero(values > basis.knots[-1])
        return cls(float(values.min()), float(values.max()), int(outside))

    def merged(self, other: SeenRange) -> SeenRange:
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return SeenRange(lowest, highest, self.outside + other.outside)


def merged_ranges(left: tuple[SeenRange, ...], right: tuple[SeenRange, ...]) -> tuple[SeenRange, ...]:
    """Either side is empty if it has no rows."""
    return tuple(map(SeenRange.merged, left, right)) or left or right
