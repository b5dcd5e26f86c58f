"""What every picture of estimates shares, on the page or in matplotlib: scales, digits and colours."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from streaminfer.errors import ConfigurationError
from streaminfer.expressions._names import find_term
from streaminfer.inference._parts import Estimate
from streaminfer.inference._render import printable

BLUE, ORANGE, GREY, RED, RULE = "#1f63b5", "#e08a00", "#6b7480", "#c8372d", "#e3e6ea"


def chosen_terms(wanted: str | Sequence[str], known: Sequence[str]) -> list[str]:
    """The terms that a user named, in the model's spelling."""
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise ConfigurationError("terms is empty, so there is nothing to draw.")
    return [known[find_term(str(name), tuple(known))] for name in names]


def reaches(rows: Iterable[Estimate]) -> dict[str, float]:
    """For each term, how far from zero its scale must reach. The levels of a category share a scale."""
    families: dict[str, str] = {}
    sizes: dict[str, float] = {}
    for row in rows:
        family = families[row.term] = re.sub(r"\[.*\]", "[]", row.term, count=1)
        room = 1.5 if math.isinf(row.upper - row.lower) else 1.0  # to show that the interval goes on
        sizes[family] = max([sizes.get(family, 0.0), *(room * abs(value) for value in finite_values(row))])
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
        return short, f"{row.lower:.4g} to {row.upper:.4g}".replace("inf", "∞") if bounded else "unbounded"
    size = max(abs(row.lower), abs(row.upper))
    exponent = math.floor(math.log10(size))
    # The shorter side of a lopsided interval sets the digits, unless the estimate is at its end.
    near = min(row.estimate - row.lower, row.upper - row.estimate)
    digits = min(
        max(3, exponent - math.floor(math.log10(near if 1e-6 * half < near < half / 2 else half)) + 2), 9
    )
    form = f",.{max(0, digits - 1 - exponent)}f" if -4 <= exponent < 9 else f".{digits - 1}e"
    return format(row.estimate, form), f"{row.lower:{form}} to {row.upper:{form}}"


def interval_name(level: float, anytime: bool) -> str:
    return f"{100 * level:.10g}% {'anytime ' if anytime else ''}interval"


def shortened(name: str, most: int = 40) -> str:
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def load_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install it, or streaminfer's `plot` extra. "
            "The HTML report and the live page work without it."
        ) from error
    return pyplot
