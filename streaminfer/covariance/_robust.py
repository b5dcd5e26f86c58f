"""The sandwich for independent rows, whatever their variances (White's HC0)."""

from __future__ import annotations

import numpy as np

from streaminfer._block import is_positive_definite
from streaminfer.covariance._base import Covariance, Sandwich, Solved


class Robust(Covariance):
    """The filling is the scores' second moment."""

    name = "robust"
    plug_in = True
    allows_forgetting = True
    needs_rows = False
    takes_codes = True

    def result(self, solved: Solved) -> Sandwich:
        filling = solved.score_moment
        if solved.sampled and not is_positive_definite(filling):
            # A sampled correction can overshoot below zero. Such a direction is given its size instead.
            values, vectors = np.linalg.eigh(solved.basis.T @ filling @ solved.basis)
            back = solved.hessian @ solved.basis @ vectors[:, values < 0]
            filling = filling - 2 * (back * values[values < 0]) @ back.T if back.size else filling
        return Sandwich(solved.hessian, filling)
