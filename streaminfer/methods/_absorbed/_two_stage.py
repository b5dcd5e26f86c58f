"""Two-stage least squares from second moments. Without instruments it is least squares.

Vectors and matrices are over the target and then the working columns. A set of terms is the *span* of the
working columns in which all other reported terms have the coefficient zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._rank import Whitening, whiten
from streaminfer.methods._base import Problem

# Instruments that predict less than this share of a term's variance do so only by rounding error.
_NOTHING = 1e-20


@dataclass(frozen=True)
class TwoStage:
    span: Array
    """Of the terms. The coefficients, and `whitening`, are in its coordinates."""
    coefficients: Array
    whitening: Whitening
    """Of the second moments of `fitted`."""
    fitted: Array
    """Each term as the instruments predict it."""
    residual: Array
    instruments: Array
    """An orthonormal basis of the instruments, which include the exogenous terms."""


def two_stage(gram: Array, target: Array, problem: Problem) -> TwoStage:
    extra, inner = problem.instruments, problem.transform[list(problem.endogenous)]
    span = span_without(extra, problem.width)
    instruments = _orthonormal(gram, span_without(inner, problem.width))
    slopes = instruments.T @ gram @ span
    if extra is None:
        fitted, whitening = span, whiten(span.T @ gram @ span)
    else:
        slopes[:, np.square(slopes).sum(axis=0) <= _NOTHING * np.diagonal(span.T @ gram @ span)] = 0.0
        fitted, whitening = instruments @ slopes, whiten(slopes.T @ slopes)
    coefficients, residual = np.zeros(span.shape[1]), target
    # The second round takes up the rounding error of the first.
    for _ in range(2):
        coefficients = coefficients + whitening.inverse @ (fitted.T @ (gram @ residual))
        residual = target - span @ coefficients
    return TwoStage(span, coefficients, whitening, fitted, residual, instruments)


def reduced_form(gram: Array, solved: TwoStage, problem: Problem) -> tuple[Array, Array, Array]:
    """An orthonormal basis of what the instruments add to the exogenous terms; the slopes on it of the
    residual and of each endogenous term; and what all the instruments leave of those."""
    assert problem.instruments is not None
    inner = problem.transform[list(problem.endogenous)]
    exogenous = _orthonormal(gram, span_without(np.vstack([inner, problem.instruments]), problem.width))
    overlap = exogenous.T @ gram @ solved.instruments
    added = solved.instruments @ np.linalg.svd(overlap)[2][len(overlap) :].T
    # Each endogenous term, up to exogenous ones: the least combination in which its coefficient alone is 1.
    terms = solved.span @ np.linalg.pinv(inner @ solved.span[1:])
    columns = np.column_stack([solved.residual, terms])
    left = columns - solved.instruments @ (solved.instruments.T @ gram @ columns)
    return added, columns.T @ gram @ added, left


def span_without(terms: Array | None, width: int) -> Array:
    """The span in which the reported terms with these rows of the transform are zero.

    Its columns are working columns wherever they can be, which keeps their centring.
    """
    span = np.eye(width + 1)[:, 1:]
    if terms is None or not len(terms):
        return span
    from scipy import linalg

    order = linalg.qr(terms, mode="r", pivoting=True)[1]
    bound, free = order[: len(terms)], np.sort(order[len(terms) :])
    return span[:, free] - span[:, bound] @ np.linalg.solve(terms[:, bound], terms[:, free])


def _orthonormal(gram: Array, span: Array) -> Array:
    return span @ whiten(span.T @ gram @ span).basis
