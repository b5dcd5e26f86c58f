"""States from version 1 checkpoints, which hold a quadratic for the rows and a sample of 4,096 of them."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from streaminfer._block import gram, no_rows, widened
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Setup
from streaminfer.methods._kinked._huber import NORMAL_MEDIAN_SIZE, HuberKink
from streaminfer.methods._kinked._kink import Kink, positive_part
from streaminfer.methods._kinked._state import Folded, KinkedState, Sample
from streaminfer.methods._newton._state import NewtonState

AnyState: TypeAlias = KinkedState | NewtonState


def current(kink: Kink, state: AnyState, setup: Setup) -> KinkedState:
    return state if isinstance(state, KinkedState) else _migrated(kink, state, setup)


def _migrated(kink: Kink, old: NewtonState, setup: Setup) -> KinkedState:
    sums, width = old.sums, len(old.sums.centre)
    sampled = _sampled(kink, old)
    held = Sample.of(no_rows(width) if old.held is None else old.held, kink.marks)
    sample = sampled.joined(held, width)
    # A row's age was not saved, so all are dropped together, when the newest would be.
    epoch = 0 if setup.half_life is None else int((old.n - 1) // max(setup.half_life, 1.0))
    sample = replace(sample, epoch=np.full(len(sample), float(epoch)))
    weights = held.rows.weights
    state = KinkedState(
        sample,
        {},
        sums.centre,
        gram(sample.rows.x, sample.mass * sample.rows.weights),
        np.zeros((width, width)),
        old.batches,
        old.covariance,
        None if setup.half_life is None else gram(sample.rows.x),
        scale=_huber_scale(old) if isinstance(kink, HuberKink) else 1.0,
        n=old.n,
        weight=sums.totals.weight + float(weights.sum()),
        squared_weight=sums.totals.squared_weight + float(weights @ weights),
    )
    state = state if (sampled.stands_for == 1).all() else _with_sums(kink, state, old, len(sampled), epoch)
    if not len(state.sample):
        return state
    return replace(state, precision=replace(kink.precision(kink.at(state)), n=0))


def _sampled(kink: Kink, old: NewtonState) -> Sample:
    width = len(old.sums.centre)
    reservoir = old.reservoir.thinned(width)
    if not reservoir.parts:
        return Sample.of(no_rows(width), kink.marks)
    (kept,) = reservoir.parts
    rows = replace(kept.rows, x=widened(kept.rows.x, width))
    sample = replace(Sample.of(rows, kink.marks), stands_for=reservoir.stands_for(kept))
    return sample[np.flatnonzero(rows.weights > 0)]


def _with_sums(kink: Kink, state: KinkedState, old: NewtonState, count: int, epoch: int) -> KinkedState:
    """`state`, whose first `count` rows are a sample, made to agree with the old sums if those are sound."""
    sample, sums, theta = state.sample, old.sums, state.theta
    here, x, folded = kink.at(state), sample.rows.x, np.arange(len(sample)) < count
    gap = x.T @ (sample.mass * folded * here.first) - sums.gradient
    variances = sample.stands_for * (sample.stands_for - 1)
    expected = sums.totals.squared_score / sums.totals.squared_weight
    basis = whiten(
        gram(x, variances * sample.rows.weights**2 * (here.first**2 + expected) / 2) + sums.score_moment
    ).basis
    if np.square(gap @ basis).sum() > 30 + 3 * len(theta):
        # The sample contradicts the old estimate. It stands alone, with all of its sampling error.
        far = np.full(len(sample), np.inf)
        sides = [kink.sides(replace(here, residuals=end, first=0 * variances)) for end in (-far, far)]
        return replace(state, sample=replace(sample, marks=variances[:, None] * np.mean(sides, axis=0)))

    if isinstance(kink, HuberKink):
        over = np.abs(here.residuals) > NORMAL_MEDIAN_SIZE * state.scale
        balance = float(sample.mass @ (0.5 - over))
        hessian = sums.hessian - gram(x, sample.mass * folded * (here.first == -here.residuals))
    else:
        # So few rows are too coarse near the kink. They count once, and the quadratic stands for the rest.
        second = kink.second(here, kink.precision(here), slice(None))
        own = gram(x, folded * sample.rows.weights * second)
        balance, hessian = 0.0, positive_part(sums.hessian - own, state.design)
        sample = replace(sample, stands_for=np.ones(len(sample)))
    pull = sums.gradient - x.T @ (sample.mass * folded * here.first) - hessian @ theta
    noise = sums.score_moment - gram(x, sample.mass * sample.rows.weights * folded * here.first**2)
    part = Folded(np.zeros(len(theta)), pull, hessian, balance)
    return replace(state, sample=sample, folded={epoch: part}, noise=noise)


def _huber_scale(old: NewtonState) -> float:
    """From the histogram of the residuals' sizes, which has 32 bins an octave from 2^-100 up."""
    if old.spread is None:
        return old.pinned_scale or 1.0
    below = np.cumsum(old.spread[:-1])
    median = int(np.searchsorted(below, below[-1] / 2))
    position = median + 1 - (below[median] - below[-1] / 2) / old.spread[median]
    return float(2.0 ** (position / 32 - 100)) / NORMAL_MEDIAN_SIZE
