"""Rows of several predictors, written as rows of one, which is what the covariances take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, Matrix, dense, stacked_rows
from streaminfer.covariance._expansion import Expansion
from streaminfer.covariance._sample import Sample
from streaminfer.families._joint import Local
from streaminfer.methods._newton._state import NewtonState
from streaminfer.methods._predictors import Predictors

_WIDEST_DENSE = 40


def score_rows(shape: Predictors, rows: Block, first: Array) -> Block:
    """Rows whose `x` is their score at a weight of 1."""
    return replace(rows, x=shape.spread(rows.x, first), offset=None)


def added(
    state: NewtonState, shape: Predictors, scores: Block, rows: Block, theta: Array, local: Local
) -> NewtonState:
    """The state with `rows`, expanded at `theta`, in its batch means and in any covariance of its own."""
    ones, own = np.ones(len(rows)), state.covariance
    if own is not None:
        own = own.add(_pieces(shape, rows, theta, local))
    return replace(state, batches=state.batches.add(Expansion(scores, ones, ones, None)), covariance=own)


def _each_predictor(shape: Predictors, x: Matrix) -> list[Matrix]:
    """For each predictor that is not held, the rows that give it from all the coefficients."""
    size = x.shape[0], shape.width
    starts = [(x, place.start) for _, place in shape.places]
    starts += [(np.ones((size[0], 1)), shape.width - 1)] * shape.dispersion
    if shape.width <= _WIDEST_DENSE:
        return [np.pad(dense(own), ((0, 0), (at, size[1] - at - own.shape[1]))) for own, at in starts]
    from scipy import sparse

    rows = {id(own): sparse.csr_array(own) for own, _ in (starts[0], starts[-1])}
    shifted = ((rows[id(own)], at) for own, at in starts)
    return [sparse.csr_array((own.data, own.indices + at, own.indptr), shape=size) for own, at in shifted]


def _pieces(shape: Predictors, rows: Block, theta: Array, local: Local) -> Expansion:
    """For each row, pieces whose scores and Hessians add up to its own: of the diagonal and the coupling."""
    parts = [*_each_predictor(shape, rows.x), shape.spread(rows.x, local.direction)]
    x, again = stacked_rows(parts), np.tile(np.arange(len(rows)), len(parts))
    first = np.r_[local.first[:, shape.held :].T.ravel(), np.zeros(len(rows))]
    second = np.r_[local.diagonal[:, shape.held :].T.ravel(), local.coupling]
    roles = rows.roles._replace(offset=None).at(again)
    return Expansion(Block(x, rows.y[again], *roles), x @ theta, first, second)


def sample_of(shape: Predictors, rows: Block, local: Local, stands_for: Array) -> Sample:
    """Each row once for each predictor. A dispersion is scaled to have residuals like the mean's."""
    parts, first = _each_predictor(shape, rows.x), local.first[:, shape.held :].copy()
    second = np.maximum(local.curvature[:, shape.held :], 0.0)
    if shape.dispersion:
        sizes = np.sqrt(stands_for @ first**2) + 1e-100
        unit = sizes[-1] / sizes[0]
        parts[-1], first[:, -1], second[:, -1] = (
            parts[-1] * unit,
            first[:, -1] / unit,
            second[:, -1] / unit**2,
        )
    again = np.tile(np.arange(len(rows)), len(parts))
    return Sample(
        stacked_rows(parts),
        rows.own_weights[again],
        first.T.ravel(),
        second.T.ravel(),
        (stands_for * rows.copies)[again],
        None if shape.labels else rows.y[again],
    )
