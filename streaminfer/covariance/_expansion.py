"""Rows with their loss's derivatives at one estimate: what a covariance is given."""

from __future__ import annotations

import functools

from streaminfer._block import Array, Block, block_sums, run_sums
from streaminfer._coded import Coded
from streaminfer.families._base import Family


class Expansion:
    """Each row's loss to second order around its predictor `eta`.

    `first` and `second` are the derivatives there; `second` is None if it is all ones. `score` is the
    weighted first derivative, so that a row's score is `score * x`.
    """

    by_tile: Array | None = None
    """From `Coded.squares`."""

    def __init__(
        self, rows: Block, eta: Array, first: Array, second: Array | None, family: Family | None = None
    ) -> None:
        self.rows, self.eta, self.first, self.second, self.family = rows, eta, first, second, family
        self.score = first if rows.weight is None else rows.weight * first
        self.squared_score = self.score * self.score
        if rows.has_copies:
            self.squared_score /= rows.copies

    @functools.cached_property
    def gradient(self) -> Array:
        """The sum of the rows' scores. Whoever has it already may assign it."""
        return self.rows.x.T @ self.score

    @functools.cached_property
    def sums(self) -> tuple[Array, Array, Array]:
        """Those of the rows' Hessians, of each score times its transpose, and of the scores."""
        return block_sums(self.rows.x, self.curvature, self.squared_score, self.score)

    def run_sums(self, starts: Array) -> Array:
        """The sum of the scores over the rows from each of `starts` to the next."""
        if self.by_tile is None:
            return run_sums(self.rows.x, self.score, starts)
        return self.rows.x.totals(self.score, starts, self.by_tile)

    @property
    def curvature(self) -> Array | None:
        """The weighted second derivative; None if it is all ones."""
        weight, second = self.rows.weight, self.second
        return weight if second is None else second if weight is None else weight * second

    def __getitem__(self, rows: slice | Array) -> Expansion:
        second = None if self.second is None else self.second[rows]
        return Expansion(self.rows[rows], self.eta[rows], self.first[rows], second, self.family)


def expand(loss: Family, rows: Block, theta: Array) -> Expansion:
    if loss.quadratic and isinstance(rows.x, Coded) and not rows.has_copies:
        # One pass over the rows gives their sums too.
        eta, sums, by_tile = rows.x.squares(theta, rows.y, rows.weight, rows.offset)
        expanded = Expansion(rows, eta, eta - rows.y, None)
        expanded.sums, expanded.by_tile = sums, by_tile
        return expanded
    eta = rows.predictor(theta)
    if loss.quadratic:
        return Expansion(rows, eta, eta - rows.y, None)
    return Expansion(rows, eta, *loss.derivatives(eta, rows.y), loss)
