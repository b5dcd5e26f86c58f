"""What the pictures and the page share: where marks go, and how many digits a number gets."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from streaminfer.inference._parts import Estimate
from streaminfer.monitor._history import Band


def reaches(rows: Iterable[Estimate]) -> dict[str, float]:
    """For each term, how far from zero its scale must reach. The levels of a category share a scale."""
    families: dict[str, str] = {}
    sizes: dict[str, float] = {}
    for row in rows:
        family = families[row.term] = re.sub(r"\[.*\]", "[]", row.term, count=1)
        sizes[family] = max([sizes.get(family, 0.0), *map(abs, finite_values(row))])
    return {term: sizes[family] or 1.0 for term, family in families.items()}


def finite_values(row: Estimate) -> list[float]:
    return [value for value in (row.estimate, row.lower, row.upper) if math.isfinite(value)]


def excludes_zero(row: Estimate) -> bool:
    return row.lower > 0 or row.upper < 0


def figures(row: Estimate) -> tuple[str, str]:
    """The estimate and the interval as text, with the digits that the interval's width deserves."""
    if math.isnan(row.estimate):
        return "", "not identified"
    half = (row.upper - row.lower) / 2
    if not 0 < half < math.inf:
        short = f"{row.estimate:.4g}"
        if math.isnan(half) or half == 0:
            return short, "no interval" if math.isnan(half) else "exact"
        bounded = math.isfinite(row.lower) or math.isfinite(row.upper)
        return short, f"{row.lower:.4g} to {row.upper:.4g}" if bounded else "unbounded"
    size = max(abs(row.lower), abs(row.upper))
    exponent = math.floor(math.log10(size))
    digits = min(max(3, exponent - math.floor(math.log10(half)) + 2), 9)
    form = f",.{max(0, digits - 1 - exponent)}f" if -4 <= exponent < 9 else f".{digits - 1}e"
    return format(row.estimate, form), f"{row.lower:{form}} to {row.upper:{form}}"


def limits(bands: Sequence[Band]) -> tuple[float, float]:
    """The vertical range for bands. The first intervals are cut off, or they would flatten all the others."""
    shown = []
    for band in bands:
        known = np.flatnonzero(np.isfinite(band.estimate))
        if len(known):
            age = band.rows[known] - band.rows[known[0]]
            settled = known[age >= 0.05 * age[-1]] if len(known) > 10 else known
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


def interval_name(level: float, anytime: bool) -> str:
    return f"{100 * level:.10g}% {'anytime ' if anytime else ''}interval"
