"""The vertical range of a band over time, which the pictures and the page share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streaminfer.monitor._track import Band


def limits(bands: Sequence[Band]) -> tuple[float, float]:
    """The vertical range for bands. The first intervals are cut off, and so are any far wider than the usual
    and the newest, or they would flatten all the others."""
    shown = []
    for band in bands:
        known = np.flatnonzero(np.isfinite(band.estimate))
        if len(known):
            age = band.rows[known] - band.rows[known[0]]
            settled = known[age >= 0.05 * age[-1]] if len(known) > 10 else known
            widths = (band.upper - band.lower)[settled]
            if np.isfinite(widths[-1]):
                usual = max(np.median(widths[np.isfinite(widths)]), widths[-1])
                settled = settled[~(widths > 5 * usual)] if usual else settled
            shown += [band.estimate[settled], band.lower[settled], band.upper[settled]]
    values = np.concatenate([np.zeros(0), *shown])
    values = values[np.isfinite(values)]
    if not len(values):
        return -1.0, 1.0
    low, high = float(values.min()), float(values.max())
    margin = max(0.12 * (high - low), 1e-6 * abs(high)) or 1.0
    return low - margin, high + margin


def clipped(band: Band, low: float, high: float) -> Band:
    """`band` with far and infinite values drawn just outside the range."""
    span = high - low
    return Band(band.rows, *np.clip(band[1:], low - 20 * span, high + 20 * span))
