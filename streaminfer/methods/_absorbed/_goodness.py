"""The sums of squares of a fit with absorbed effects or instruments."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._statistics._goodness import Goodness
from streaminfer.methods._absorbed._moments import Moments
from streaminfer.methods._absorbed._two_stage import TwoStage
from streaminfer.methods._base import Problem


def goodness_of(moments: Moments, solved: TwoStage, problem: Problem) -> Goodness:
    target, raw, within = moments.target, moments.raw, moments.within
    squares = float(solved.residual @ moments.gram @ solved.residual)
    parameters, total, left = solved.whitening.basis.shape[1], None, None
    if problem.constant is not None:
        centred = target - (np.arange(len(target)) == 1) * (target @ raw[1]) / raw[1, 1]
        total = float(centred @ raw @ centred)
    if within is not None and within.panel.absorbed:
        parameters += _free_effects(within.codes) - 1
        left = float(target @ moments.gram @ target)
    return Goodness(
        squares / 2,
        parameters,
        total=total,
        centred=problem.constant is not None,
        within=left,
        likelihood=not problem.endogenous,
    )


def _free_effects(codes: list[Array]) -> int:
    """The levels, less those that an earlier absorbed column determines.

    Two columns lose one level for each set of levels that their cells connect. That count is exact for two
    columns. With more, it misses what only several of them together determine.
    """
    levels = [int(each.max()) + 1 for each in codes]
    count = sum(levels)
    for k in range(1, len(codes)):
        count -= max(_connected_sets(codes[j], codes[k], levels[j], levels[k]) for j in range(k))
    return count


def _connected_sets(left: Array, right: Array, lefts: int, rights: int) -> int:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # Each right level is tied to one of its left ones, so that the graph needs only the left levels.
    anchors = np.zeros(rights, dtype=left.dtype)
    anchors[right] = left
    links = coo_array((np.ones(len(left), dtype=bool), (left, anchors[right])), shape=(lefts, lefts))
    return int(connected_components(links, directed=False, return_labels=False))
