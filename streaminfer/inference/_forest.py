"""The forest plot: a line for each term, with its estimate and interval against zero."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer._text import listing
from streaminfer.errors import ConfigurationError
from streaminfer.inference._drawing import (
    BLUE,
    GREY,
    RULE,
    chosen_terms,
    excludes_zero,
    figures,
    finite_values,
    interval_name,
    load_pyplot,
    reaches,
    shortened,
)
from streaminfer.inference._model_table import ModelTable
from streaminfer.inference._parts import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 80


def draw_forest(
    groups: Mapping[str | None, ModelTable],
    terms: str | Sequence[str] | None = None,
    *,
    scale: str = "auto",
    ax: Axes | None = None,
) -> Figure:
    """Draw results by group name; a lone one is under None. `monitor.forest` documents the options."""
    if scale not in ("auto", "own", "shared"):
        raise ConfigurationError(f"scale must be 'auto', 'own' or 'shared', not {scale!r}.")
    known = list(dict.fromkeys(term for one in groups.values() for term in one.terms))
    if not known:
        raise ConfigurationError("There is nothing to draw: the model has learned no rows.")
    names = known if terms is None else chosen_terms(terms, known)
    blocks = {
        term: {group: one[term] for group, one in groups.items() if term in one.terms} for term in names
    }
    reach = reaches(row for rows in blocks.values() for row in rows.values())
    shared = scale == "shared" or (scale == "auto" and max(reach.values()) <= 20 * min(reach.values()))
    # Each term's scale, as the value at the middle of the axis and the distance from there to its ends.
    scales = {term: (0.0, 1.0 if shared else reach[term]) for term in names}
    zoomed = not shared and len(groups) > 1
    for term, rows in blocks.items() if zoomed else ():
        values = [value for row in rows.values() for value in finite_values(row)] or [0.0]
        scales[term] = (max(values) + min(values)) / 2, (max(values) - min(values)) / 2 or 1.0
    lines: list[tuple[str, Estimate | None]] = []
    for term, rows in blocks.items():
        lines += [] if None in rows else [(term, None)]
        lines += [(term if group is None else group, row) for group, row in rows.items()]
    hidden = sum(row is not None for _, row in lines[_MOST_LINES:]) if terms is None else 0
    lines = lines[:_MOST_LINES] if hidden else lines

    if ax is None:
        ax = load_pyplot().subplots(figsize=(8.5, 1.6 + 0.3 * len(lines)), layout="constrained")[1]
    doubted = {(g, term) for g, one in groups.items() for warning in one.warnings for term in warning.terms}
    edge = 1.08 * (max(reach.values()) if shared else 1.0)
    labels = []
    for y, (label, row) in enumerate(lines):
        mark = " *" if row is not None and (None if None in groups else label, row.term) in doubted else ""
        labels.append(shortened(label) + mark)
        if row is not None:
            _draw_interval(ax, y, row, *scales[row.term], edge)
    ax.set_yticks(range(len(lines)), labels, parse_math=False)
    for tick, (_, row) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if row is None else "normal")
    ax.set_ylim(len(lines) - 0.4, -0.6)
    if not shared:
        ax.set_xlim(-edge, edge)
        ax.set_xticks([] if zoomed else [0])
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "left", "right"]].set_visible(False)
    ax.spines["bottom"].set_color(GREY)

    first = next(iter(groups.values()))
    notes = [f"Estimate and {interval_name(first.level, first.anytime)}"]
    notes[0] += "" if shared else f", each {'term' if zoomed else 'column'} on its own scale"
    if zoomed and any(abs(middle) < edge * unit for middle, unit in scales.values()):
        notes.append("An upright line is zero")
    if codes := sorted({warning.code for one in groups.values() for warning in one.warnings}):
        notes.append(f"{'* ' if doubted else ''}See the warnings: {listing(codes)}")
    if hidden:
        notes.append(f"{hidden:,} more not shown: choose with terms=")
    ax.set_xlabel("\n".join(notes), color=GREY, fontsize=9)
    title = f"{shortened(first.formula or first.model, 70)}\nn = {sum(one.n for one in groups.values()):,}"
    ax.set_title(title, fontsize=10, parse_math=False)
    figure: Any = ax.figure
    return figure


def _draw_interval(ax: Axes, y: int, row: Estimate, middle: float, unit: float, edge: float) -> None:
    clear = excludes_zero(row)
    colour = BLUE if clear else GREY
    ax.axhline(y, color=RULE, linewidth=0.6, zorder=0)
    ax.plot([-middle / unit] * 2, [y - 0.5, y + 0.5], color=GREY, linewidth=0.9, zorder=1)
    ends = np.clip((np.array([row.lower, row.upper]) - middle) / unit, -edge, edge)
    style = "-" if math.isfinite(row.upper - row.lower) else ":"
    ax.plot(ends, [y, y], color=colour, linewidth=2, linestyle=style)
    ax.plot(
        (row.estimate - middle) / unit,
        y,
        "o",
        color=colour,
        markerfacecolor=colour if clear else "white",
        markersize=6,
    )
    for text, offset, side, shade in zip(
        figures(row), (68, 80), ("right", "left"), ("black", GREY), strict=True
    ):
        place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        ax.annotate(text, (1, y), (offset, 0), ha=side, va="center", fontsize=9, color=shade, **place)
