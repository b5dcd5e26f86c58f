"""Singletons: rows that are alone in an absorbed level, so that its effect fits them exactly.

They change no coefficient. As in pyfixest and Stata's reghdfe, they count neither as rows, levels nor
clusters in the small-sample factors (Correia 2015, "Singletons, cluster-robust standard errors and fixed
effects: a bad mix").
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streaminfer._block import Array


def singletons(codes: Sequence[Array], count: Array) -> Array:
    """Which cells, of `count` rows each, are singletons, or become so once the others are left out."""
    alone = np.zeros(len(count), dtype=bool)
    rows = [np.bincount(own, count) for own in codes]
    levels = [np.flatnonzero(own == 1) for own in rows]
    if not any(map(len, levels)):
        return alone
    # Where a level has one cell left, the sum of its cells' positions is that cell.
    positions = [np.bincount(own, np.arange(len(count), dtype=float)) for own in codes]
    while any(map(len, levels)):
        cells = np.unique(np.concatenate([at[own] for at, own in zip(positions, levels, strict=True)]))
        cells = cells.astype(np.intp)
        alone[cells] = True
        for k, own in enumerate(codes):
            touched = own[cells]
            np.subtract.at(rows[k], touched, 1.0)
            np.subtract.at(positions[k], touched, cells.astype(float))
            levels[k] = touched[rows[k][touched] == 1]
    return alone
