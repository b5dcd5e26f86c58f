"""Hands StoSQP's published steps on a regression to `_loops/_kkt.c`, where the constraints are linear.

The Jacobian is then the same at every step, so it is decomposed once, and each row updates the factors of the
Newton system instead of making them anew.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Block, block_sums, dense, packed
from streaminfer._loops import in_c
from streaminfer.constraints._base import BoundConstraints
from streaminfer.families._base import Family
from streaminfer.methods._base import Tracker
from streaminfer.methods._sqp._geometry import Frame
from streaminfer.methods._sqp._rule import SQPRule
from streaminfer.methods._sqp._samples import SQPSampleState
from streaminfer.methods._sqp._window import EpochSums, record_sums


class LinearWalker:
    """Takes the steps that follow `path`. Use it once, for `advanced` or for `tracker`."""

    @staticmethod
    def of(
        method: SQPRule, loss: Family, path: SQPSampleState, constraints: BoundConstraints, rounding: float
    ) -> LinearWalker | None:
        """None if these steps have no compiled loop."""
        settings = method._compiled_settings(rounding)
        kind = in_c("KKTWalker") if settings and constraints.linear.all() else None
        return kind and LinearWalker(kind, settings, loss, path, constraints)

    def __init__(
        self, kind: Any, settings: Any, loss: Family, path: SQPSampleState, constraints: BoundConstraints
    ) -> None:
        old, zero = path.iterate, np.zeros(len(path.iterate.theta))
        frame = Frame(constraints.jacobian(zero))
        inverse = frame.left @ (frame.normal / frame.singular).T
        geometry = frame.jacobian, constraints.value(zero), inverse, frame.tangent.T
        tally = np.array([path.n, old.clock, old.draw, old.sketch_error], dtype=np.float64)
        self._path, self._moving = path, (old.theta.copy(), old.multipliers.copy(), old.hessian.copy(), tally)
        self._walker = kind(loss.for_rows, settings, tuple(map(packed, geometry)), self._moving)

    def _run(self, rows: Block) -> tuple[Array, Array, Array]:
        """The dense rows, the iterate that each met, and its weighted slope and curvature there."""
        x = np.require(dense(rows.x), np.float64, "A")
        iterates, derivatives = np.empty(x.shape), np.empty((2, len(x)))
        self._walker.run(x, *map(packed, (rows.y, rows.weights, rows.offsets)), iterates, derivatives)
        return x, iterates, derivatives

    def advanced(self, rows: Block) -> SQPSampleState:
        """The path after a step for each row, of which there is at least one."""
        (x, iterates, derivatives), path = self._run(rows), self._path
        starts = {2**power - path.n for power in range((path.n + len(x) - 1).bit_length())}
        epochs = path.epochs
        for first, last in itertools.pairwise(sorted({0, len(x), *(k for k in starts if k > 0)})):
            sums = _sums(x[first:last], iterates[first:last], *derivatives[:, first:last])
            epochs = record_sums(epochs, path.n + first, sums)
        theta, multipliers, hessian, tally = self._moving
        _, clock, draw, error = tally.tolist()
        iterate = replace(
            path.iterate,
            theta=theta,
            multipliers=multipliers,
            hessian=hessian,
            draw=int(draw),
            clock=clock,
            sketch_error=error,
        )
        return replace(path, n=path.n + len(x), iterate=iterate, previous=iterates[-1].copy(), epochs=epochs)

    def tracker(
        self, estimate: Array, count: int, feasible: bool, rows: Block, lead: int, origin: Array
    ) -> Tracker:
        """Follows `estimate` over `rows` and beyond. It is the feasible mean of `count` iterates, or if that
        is 0 the last iterate, which is made `feasible` or not."""
        self._walker.follow(lead, origin, estimate.copy(), count, feasible)
        self._run(rows)
        return self._walker


def _sums(x: Array, iterates: Array, slopes: Array, curvatures: Array) -> EpochSums:
    pull = curvatures * np.einsum("ij,ij->i", x, iterates)
    hessian, score_moment, anchor = block_sums(x, curvatures, slopes**2, pull)
    squares = np.square(x * slopes[:, None])
    fourth = np.einsum("ij,ij->j", squares, squares)
    return EpochSums(len(x), iterates.sum(axis=0), slopes @ x, score_moment, hessian, anchor, fourth)
