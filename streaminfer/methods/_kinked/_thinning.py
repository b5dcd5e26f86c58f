"""Cutting the kept rows down to a bounded number, with the others folded into sums."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, quadratic_forms
from streaminfer.methods._kinked._kink import Kink, Solution, some_gram
from streaminfer.methods._kinked._state import KinkedState, Precision, Sample
from streaminfer.methods._newton._solver import regular_inverse

_FEWEST = 16_384
# The part of the sample that is drawn without regard to the kinks, in case the fit moves far.
_ANYWHERE = 0.3


def capacity(sample: Sample) -> int:
    """400 rows for each term, or 20 where that would pass 64 MB, and never fewer than 16,384."""
    x = sample.rows.x
    width = x.shape[1]
    filled = width if isinstance(x, np.ndarray) else 2 * int(np.diff(x.indptr).max(initial=1))
    return max(_FEWEST, 20 * width, min(400 * width, 2**23 // (filled + 8)))


def is_crowded(sample: Sample) -> bool:
    return len(sample) > 1.5 * capacity(sample)


def thinned(kink: Kink, solution: Solution, precision: Precision) -> KinkedState:
    """The state after a draw that leaves the loss exact at `solution`, and unbiased everywhere else."""
    state, sample = solution.state, solution.state.sample
    chances = _chances(state, kink.distances(solution, precision))
    # The draws are the same on every run, and differ between shards of equal length.
    seed = [state.n, int(sample.rows.y[-64:].view(np.uint64).sum())]
    stays = np.random.default_rng(seed).random(len(sample)) < chances
    growth = stays / chances
    lost = sample.mass * (1 - growth)

    folded = dict(state.folded)
    for epoch in np.unique(sample.epoch).astype(int).tolist():
        part = kink.fold(solution, lost * (sample.epoch == epoch))
        folded[epoch] = folded[epoch] + part if epoch in folded else part
    stands_for = sample.stands_for * growth
    marks = sample.marks * growth[:, None] + (stands_for**2 * (1 - chances))[:, None] * kink.sides(solution)
    return replace(
        state,
        sample=replace(sample, stands_for=stands_for, marks=marks)[np.flatnonzero(stays)],
        folded=folded,
        noise=state.noise + some_gram(sample.rows.x, lost * sample.rows.weights * solution.first**2),
    )


def _chances(state: KinkedState, distances: Array) -> Array:
    """Each row's chance to stay: certain near a kink, and elsewhere greater with its weight and leverage."""
    sample, size = state.sample, capacity(state.sample)
    leverage = np.maximum(quadratic_forms(sample.rows.x, regular_inverse(state.design)), 0.0)
    shares = [sample.mass * np.sqrt(leverage), sample.mass * sample.rows.weights * leverage, sample.mass]
    anywhere = _ANYWHERE * size * np.mean([share / max(share.sum(), 1e-300) for share in shares], axis=0)
    nearness = sample.mass / state.mean_weight / np.clip(distances, 0.05, 1e6) ** 3
    low, high = -30.0, 50.0
    for _ in range(14):
        middle = (low + high) / 2
        if np.minimum(anywhere + np.exp(middle) * nearness, 1.0).sum() > size:
            high = middle
        else:
            low = middle
    return np.clip(anywhere + np.exp(low) * nearness, 1e-300, 1.0)
