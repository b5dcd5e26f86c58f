"""A block of rows as sums, taken at the estimate that includes the block."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, Block, gram, quadratic_forms, scale_rows
from streaminfer.families._base import Family
from streaminfer.families._links import LOG
from streaminfer.inference._rank import whiten
from streaminfer.methods._drift._sums import DriftSums
from streaminfer.methods._newton._solver import Quadratic, minimise, starting_point

_KINK_WIDENING = 2.5
_MOST_INFLATED = 1e4
LARGEST_MOVE, LARGEST_ERROR = 0.2, 0.1


@dataclass(frozen=True)
class Summary:
    """`sums` and `slopes` (each row's weighted derivative) are the block's; the rest include the past."""

    sums: DriftSums
    slopes: Array
    theta: Array
    inverse: Array


def summarise(loss: Family, block: Block, past: DriftSums, theta: Array) -> Summary:
    """Fit `past` and `block` together, starting from `theta`."""
    hessian, slopes, curvatures, inverse, step = _newton_step(loss, block, past, theta)
    moves = block.x @ step
    if not loss.quadratic and not _one_step_suffices(
        moves / loss.parameters[1], slopes, curvatures * loss.parameters[1]
    ):
        theta = _minimise(loss, block, past, theta)
        hessian, slopes, curvatures, inverse, step = _newton_step(loss, block, past, theta)
        step, moves = np.zeros(len(theta)), np.zeros(len(block))
    pull = hessian @ theta - slopes @ block.x
    theta, slopes = theta + step, slopes + curvatures * moves

    # A row that the fit bends to has a small residual: count the one that it would have if left out. The
    # first row of a level has none, and counts as the worst of the others.
    slack = 1.0 - curvatures * quadratic_forms(block.x, inverse)
    alone = slack < 0.01
    sizes = np.abs(slopes) / np.where(alone, 1.0, slack)
    sizes[alone] = sizes.max()
    if loss.scaled and slack.min() < 0.5:
        # A level's first row may be an outlier, and the bounded pull of later rows would take long to undo
        # its quadratic. So rows count little until others bear them out.
        trust = np.where(slack < 0.5, np.maximum(slack, 0.02), 1.0)
        slopes, curvatures, sizes = trust * slopes, trust * curvatures, trust * sizes
        hessian = gram(block.x, curvatures)
        pull = hessian @ theta - slopes @ block.x
        inverse = whiten(past.hessian + hessian).inverse
    # Rounding is noise too, and the only noise of an exact fit.
    sizes += 1e-10 * curvatures * np.abs(block.predictor(theta)).max()
    scores = scale_rows(block.x, sizes)
    return Summary(DriftSums(hessian, pull, gram(scores)), slopes, theta, inverse)


def inverse_of(hessian: Array) -> Array:
    """`whiten(hessian).inverse`, but sooner if no column is nearly made of the others."""
    scale = np.sqrt(np.diagonal(hessian))
    if scale.min() > 1e-100:
        scales = scale * scale[:, None]
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(hessian / scales)
            if np.abs(inverse).max() < _MOST_INFLATED:
                return inverse / scales
    return whiten(hessian).inverse


def _one_step_suffices(moves: Array, slopes: Array, curvatures: Array) -> bool:
    """Whether one Newton step is enough: it moves no row far, and its error is lost in the noise."""
    residuals = slopes + curvatures * moves
    near = np.abs(moves).max() <= LARGEST_MOVE
    return bool(near and curvatures @ moves**2 <= LARGEST_ERROR * np.linalg.norm(residuals))


def _newton_step(
    loss: Family, block: Block, past: DriftSums, theta: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The block's Hessian, its rows' two derivatives, the inverse Hessian with `past`, and the step."""
    slopes, curvatures = weighted_derivatives(loss, block, theta)
    hessian = gram(block.x, None if loss.quadratic and block.weight is None else curvatures)
    inverse = inverse_of(past.hessian + hessian)
    step = inverse @ (past.pull - past.hessian @ theta - slopes @ block.x)
    return hessian, slopes, curvatures, inverse, step


def weighted_derivatives(loss: Family, block: Block, theta: Array) -> tuple[Array, Array]:
    """Each row's first and second derivative of the loss in its linear predictor, times its weight."""
    slopes, curvatures = loss.derivatives(block.predictor(theta), block.y)
    return (
        (slopes, curvatures) if block.weight is None else (slopes * block.weight, curvatures * block.weight)
    )


def _minimise(loss: Family, block: Block, past: DriftSums, start: Array) -> Array:
    """The coefficients that fit `past` and `block` together.

    A weak ridge towards `start` keeps some curvature in a term with no events, so that its first ones show.
    """
    ridge = 0.5 * block.weights @ (block.x * block.x) / np.maximum((block.x != 0).sum(axis=0), 1)
    if loss.scaled:
        ridge *= 1e-6 * loss.derivatives(np.zeros(1), np.zeros(1))[1][0]
    elif not loss.counts:
        ridge *= 0.01
    rest = Quadratic(start, past.hessian + np.diag(ridge), past.hessian @ start - past.pull)
    return minimise(loss, block, rest, start, tolerance=0.02).theta


def first_guess(loss: Family, block: Block) -> tuple[Array, float]:
    """Coefficients to start from, and the scale of a loss that has one."""
    if loss.counts and not (block.y.any() and (loss.link == LOG or (block.y < 1).any())):
        # With no events, or nothing else, start as if a few rows had gone the other way.
        block = replace(block, y=np.abs(block.y - 4 / len(block)))
    if not loss.scaled:
        return starting_point(loss, block), 1.0
    from streaminfer.methods._kinked._method import batch_start

    theta, scale = batch_start(loss, block)
    if loss.kinked:
        # A narrow kernel gives a rare level's first rows too much curvature, which later looks like drift.
        scale *= _KINK_WIDENING
        theta = _minimise(loss.at(scale), block, DriftSums.empty(len(theta)), theta)
    return theta, scale
