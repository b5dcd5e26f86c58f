"""The guard of anytime intervals: an allowance for large residuals that have not come yet.

A sandwich measures the noise that it has seen. An arm with no conversion so far has seen none, so its
interval is narrowest just when its estimate is furthest off, and whoever keeps looking will find that moment.
The guard adds the variance that a few more large residuals would bring to each arm. It fades as `1 / n**2`,
and the variance itself as `1 / n`, so it costs little once every arm has had many such residuals.
"""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, gram
from streaminfer.covariance._sample import Sample

# With two, A/A tests of rare events come close to the 5% that they are allowed.
_UNSEEN = 3.0
# Enough for the mean of lognormal purchases, whose logarithm has a standard deviation of 1.
_FEW_RESIDUALS = 100.0


def unseen_squares(residuals: Array, counts: Array | float = 1.0) -> float:
    """What to add to the sum of squares of one arm, or of any one mean, given the residuals of all arms.

    A large residual has the size `sum |r|**3 / sum r**2`: the mean size, with each residual counted by its
    share of the variance. That is near 1 for rare events, and 1.6 standard deviations for normal noise.
    Each residual counts `counts` times.
    """
    sizes = np.abs(residuals)
    largest = float(sizes.max(initial=0.0, where=np.asarray(counts) > 0))
    if not largest:
        return 0.0
    shares = counts * np.minimum(sizes / largest, 1.0) ** 2
    return _UNSEEN * float(shares @ sizes / shares.sum()) ** 2


def tail_allowance(residuals: Array, counts: Array | float = 1.0, usual: float = 0.0) -> float:
    """A factor on `unseen_squares` for values with no bound, whose first few understate the largest to come.

    The residuals are worth `m = (sum |r|)**2 / sum r**2` of equal size, which is a few for each purchase in
    revenue that is mostly zero. A large residual is taken to be `1 + 100 / m` times what they suggest.
    `usual` is taken off `1 / m`, to allow only for residuals that are more uneven than that.
    """
    sizes = np.abs(residuals) * (np.asarray(counts) > 0)
    if not sizes.any():
        return 1.0
    sizes /= sizes.max()
    uneven = (counts * sizes**2).sum() / (counts * sizes).sum() ** 2
    return float(1 + _FEW_RESIDUALS * max(uneven - usual, 0.0)) ** 2


def totals_allowance(totals: Array) -> float:
    """`tail_allowance` where only clusters' totals are known.

    Totals of many ordinary rows are about normal, and worth over half their number. Only what is more uneven
    than that is put down to rare large rows.
    """
    if not totals.any():
        return 1.0
    sizes = np.abs(totals) / np.abs(totals).max()
    return float(1 + _FEW_RESIDUALS * max(sizes @ sizes / sizes.sum() ** 2 - 2 / len(sizes), 0.0)) ** 2


def is_yes_or_no(targets: Array) -> bool:
    """Whether the targets take two values, so that no larger is to come. One purchase does not show it."""
    values, counts = np.unique(targets, return_counts=True)
    return len(values) <= 2 and bool(counts.min(initial=2) > 1 or np.isin(values, (0, 1)).all())


def unseen_filling(sample: Sample, inverse: Array) -> Array:
    """What to add to a sandwich's filling, given the inverse of the summed Hessian.

    The leverages of an arm's rows add up to 1, however few or many they are. Weighting rows by leverage thus
    gives every arm the same allowance, and extends that to any design, however its terms are coded.
    """
    counts = sample.stands_for * sample.weights**2
    squares = unseen_squares(sample.first, counts)
    if sample.targets is not None and not is_yes_or_no(sample.targets[counts > 0]):
        squares *= tail_allowance(sample.weights * sample.first, sample.stands_for)
    return squares * gram(sample.x, counts * sample.leverage(inverse))
