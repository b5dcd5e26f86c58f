"""The effects that best fit each column: weighted least squares on the indicators of absorbed levels.

The absorbed column with the most levels is eliminated exactly. What is left (the Schur complement) is solved
by conjugate gradients, for all columns at once. They converge slowly where levels are linked only by long
chains, such as firms that share few workers, and there a sparse factorisation guides them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from streaminfer._block import Array

_TOLERANCE = 1e-11
_PLAIN_STEPS, _GUIDED_STEPS = 100, 20_000
# A factorisation is affordable up to this many entries for each link, or this many in all.
_FILL_RATIO, _SMALL_FILL = 20, 3_000_000
_RIDGE = 1e-11


def solve_effects(
    codes: Sequence[Array], weight: Array, sums: Sequence[Array], squares: Array
) -> tuple[list[Array], Array, bool]:
    """For each absorbed column its effects, as levels by columns; the second moments that they take from
    the columns; and whether they converged.

    `codes` holds each cell's level in each absorbed column, and `weight` its weight. `sums` holds the
    weighted sums by level, and is overwritten. `squares` is each column's weighted sum of squares.
    """
    totals = [np.bincount(own, weight, len(level)) for own, level in zip(codes, sums, strict=True)]
    first, *rest = sorted(range(len(codes)), key=lambda k: -len(totals[k]))
    effects = list(sums)
    roots = np.sqrt(totals[first])[:, None]
    effects[first] /= roots
    taken = effects[first].T @ effects[first]
    effects[first] /= roots
    if not rest:
        return effects, taken, True

    def links(a: int, b: int) -> Any:
        shape = len(totals[a]), len(totals[b])
        if shape[0] * shape[1] <= len(weight):
            return sparse.csr_array(
                np.bincount(codes[a] * shape[1] + codes[b], weight, shape[0] * shape[1]).reshape(shape)
            )
        return sparse.csr_array((weight, (codes[a], codes[b])), shape=shape)

    cross = sparse.hstack([links(first, k) for k in rest], format="csr") if rest[1:] else links(first, *rest)
    among = sparse.block_array(
        [[sparse.diags_array(totals[a]) if a == b else links(a, b) for b in rest] for a in rest], format="csr"
    )
    system = _Reduced(totals[first], cross, among)
    right = np.concatenate([sums[k] for k in rest]) - cross.T @ effects[first]
    solution, converged = system.solve(residual := right.copy(), _TOLERANCE**2 * squares)
    # With the residual, the solution's error counts only by its square.
    more = solution.T @ right + residual.T @ solution
    taken += (more + more.T) / 2
    effects[first] -= system.means(solution)
    starts = np.cumsum([len(totals[k]) for k in rest])
    for k, part in zip(rest, np.split(solution, starts[:-1]), strict=True):
        effects[k] = part
    return effects, taken, converged


class _Reduced:
    """The equations `[[diag(first), cross], [cross', among]]`, with the first levels eliminated."""

    def __init__(self, first: Array, cross: Any, among: Any) -> None:
        self.first, self.cross, self.among, self.diagonal = first, cross, among, among.diagonal()

    def means(self, x: Array) -> Array:
        """For each of the first levels, the mean of the other effects `x` over its rows."""
        means = self.cross @ x
        means /= self.first[:, None]
        return means

    def times(self, x: Array) -> Array:
        return self.among @ x - self.cross.T @ self.means(x)

    def solve(self, right: Array, small: Array) -> tuple[Array, bool]:
        solution = np.zeros_like(right)
        if self._descend(solution, right, small, lambda r: r / self.diagonal[:, None], _PLAIN_STEPS):
            return solution, True
        return solution, self._descend(solution, right, small, self._factorised(), _GUIDED_STEPS)

    def _descend(
        self, x: Array, residual: Array, small: Array, guide: Callable[[Array], Array], steps: int
    ) -> bool:
        """Preconditioned conjugate gradients, in place. A column stops when its residual is `small`."""
        direction, previous = np.zeros_like(x), np.ones(x.shape[1])
        for _ in range(steps):
            moving = np.flatnonzero((1 / self.diagonal) @ residual**2 > small)
            if not len(moving):
                return True
            guided = guide(residual[:, moving])
            size = np.einsum("ij,ij->j", guided, residual[:, moving])
            step = guided + direction[:, moving] * (size / previous[moving])
            direction[:, moving], previous[moving] = step, size
            change = self.times(step)
            curvature = np.einsum("ij,ij->j", step, change)
            if not (curvature > 0).all():
                return False
            x[:, moving] += step * (size / curvature)
            residual[:, moving] -= change * (size / curvature)
        return False

    def _factorised(self) -> Callable[[Array], Array]:
        """A solver of the whole system if its factors are sparse, and else of its heaviest spanning tree."""
        from scipy.sparse import csgraph, linalg

        lead = len(self.first)
        whole = sparse.block_array(
            [[sparse.diags_array(self.first), self.cross], [self.cross.T, self.among]], format="csr"
        )
        diagonal = sparse.diags_array(whole.diagonal())
        if _envelope(whole, lead) > max(_FILL_RATIO * whole.nnz, _SMALL_FILL):
            tree = csgraph.minimum_spanning_tree(-sparse.triu(whole, 1))
            # A tree's links may outweigh a level where three columns are absorbed.
            diagonal = diagonal.maximum(sparse.diags_array(-(tree + tree.T).sum(axis=1)))
            whole = diagonal - tree - tree.T
        factors = linalg.splu(
            (whole + _RIDGE * diagonal).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        return lambda residual: factors.solve(np.pad(residual, ((lead, 0), (0, 0))))[lead:]


def _envelope(whole: Any, lead: int) -> int:
    """About how many entries the factors have, at most, once the first `lead` levels are eliminated."""
    from scipy.sparse import csgraph

    order = csgraph.reverse_cuthill_mckee(whole, symmetric_mode=True)
    order = order[order >= lead]
    place = np.full(whole.shape[0], len(order))
    place[order] = np.arange(len(order))
    earliest = place
    for _ in range(2):
        earliest = np.minimum.reduceat(earliest[whole.indices], whole.indptr[:-1])
    return int((place - earliest)[lead:].sum())
