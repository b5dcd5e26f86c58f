"""The forest plot and the bands over time, drawn with matplotlib."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer._text import listing
from streaminfer.errors import ConfigurationError
from streaminfer.inference._parts import Estimate
from streaminfer.inference._render import printable
from streaminfer.monitor._history import Result, Track, by_group, chosen_terms
from streaminfer.monitor._scales import (
    clipped,
    excludes_zero,
    figures,
    finite_values,
    interval_name,
    limits,
    reaches,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _GREY, _RED, _RULE = "#1f63b5", "#6b7480", "#c8372d", "#e3e6ea"
_GROUP_COLOURS = (_BLUE, "#e08a00", "#1a8f6b", "#9655b5", "#56b4e9", "#8c613c", "#d86fa8", "#444444")
_MOST_LINES = 80
_MOST_PANELS = 24


def forest(
    snapshot: Result, terms: str | Sequence[str] | None = None, *, scale: str = "auto", ax: Axes | None = None
) -> Figure:
    """Draw each term's estimate and interval against zero. Needs the `plot` extra.

    Parameters
    ----------
    snapshot
        A snapshot, or a dict of them by group. Groups are drawn side by side under each term.
    terms
        The terms to draw. By default all, up to 80 lines.
    scale
        `"shared"` puts all terms on one axis. `"own"` stretches each column's terms to fit, which suits
        different units. `"auto"` shares the axis when the terms' sizes are within a factor of 20.
    ax
        The matplotlib axes to draw on. By default a new figure.
    """
    if scale not in ("auto", "own", "shared"):
        raise ConfigurationError(f"scale must be 'auto', 'own' or 'shared', not {scale!r}.")
    groups = by_group(snapshot)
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
        ax = _pyplot().subplots(figsize=(8.5, 1.6 + 0.3 * len(lines)), layout="constrained")[1]
    doubted = {(g, term) for g, one in groups.items() for warning in one.warnings for term in warning.terms}
    edge = 1.08 * (max(reach.values()) if shared else 1.0)
    labels = []
    for y, (label, row) in enumerate(lines):
        mark = " *" if row is not None and (None if None in groups else label, row.term) in doubted else ""
        labels.append(_short(label) + mark)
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
    ax.spines["bottom"].set_color(_GREY)

    first = next(iter(groups.values()))
    notes = [f"Estimate and {interval_name(first.level, first.anytime)}"]
    notes[0] += "" if shared else f", each {'term' if zoomed else 'column'} on its own scale"
    if zoomed and any(abs(middle) < edge * unit for middle, unit in scales.values()):
        notes.append("An upright line is zero")
    if codes := sorted({warning.code for one in groups.values() for warning in one.warnings}):
        notes.append(f"{'* ' if doubted else ''}See the warnings: {listing(codes)}")
    if hidden:
        notes.append(f"{hidden:,} more not shown: choose with terms=")
    ax.set_xlabel("\n".join(notes), color=_GREY, fontsize=9)
    title = f"{_short(first.formula or first.model, 70)}\nn = {sum(one.n for one in groups.values()):,}"
    ax.set_title(title, fontsize=10, parse_math=False)
    figure: Any = ax.figure
    return figure


def _draw_interval(ax: Axes, y: int, row: Estimate, middle: float, unit: float, edge: float) -> None:
    clear = excludes_zero(row)
    colour = _BLUE if clear else _GREY
    ax.axhline(y, color=_RULE, linewidth=0.6, zorder=0)
    ax.plot([-middle / unit] * 2, [y - 0.5, y + 0.5], color=_GREY, linewidth=0.9, zorder=1)
    ends = np.clip((np.array([row.lower, row.upper]) - middle) / unit, -edge, edge)
    ax.plot(ends, [y, y], color=colour, linewidth=2, linestyle="-" if math.isfinite(row.std_error) else ":")
    ax.plot(
        (row.estimate - middle) / unit,
        y,
        "o",
        color=colour,
        markerfacecolor=colour if clear else "white",
        markersize=6,
    )
    for text, offset, side, shade in zip(
        figures(row), (68, 80), ("right", "left"), ("black", _GREY), strict=True
    ):
        place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        ax.annotate(text, (1, y), (offset, 0), ha=side, va="center", fontsize=9, color=shade, **place)


def bands(tracks: dict[str | None, Track], terms: str | Sequence[str] | None) -> Figure:
    """One panel a term, with a band for each of the first few tracks."""
    plt = _pyplot()
    from matplotlib.ticker import EngFormatter, MaxNLocator

    shown = dict(list(tracks.items())[: len(_GROUP_COLOURS)])
    known = list(dict.fromkeys(term for track in shown.values() for term in track.terms))
    if terms is None:
        leading = (term for track in shown.values() for term in track.leading_terms(_MOST_PANELS))
        names = list(dict.fromkeys(leading))[:_MOST_PANELS]
    else:
        names = chosen_terms(terms, known)
    across = 1 if len(names) < 4 else 2 if len(names) < 9 else 3
    down = -(-len(names) // across)
    figure = plt.figure(figsize=(6.5 + 1.8 * across, 0.9 + 1.9 * down), layout="constrained")
    legend: dict[str, Any] = {}
    for k, term in enumerate(names):
        ax = figure.add_subplot(down, across, k + 1, sharex=figure.axes[0] if k else None)
        drawn = [track.band(term) for track in shown.values()]
        low, high = limits(drawn)
        for (group, track), band, colour in zip(shown.items(), drawn, _GROUP_COLOURS, strict=False):
            rows, estimate, lower, upper = clipped(band, low, high)
            area = ax.fill_between(rows, lower, upper, color=colour, alpha=0.2, linewidth=0)
            (line,) = ax.plot(
                rows, estimate, color=colour, linewidth=1.5, marker="o", markersize=3, markevery=[-1]
            )
            label = (
                f"estimate and {interval_name(track.level, track.anytime)}"
                if group is None
                else _short(group)
            )
            legend[label] = (area, line)
            legend |= _draw_alarms(ax, track, term, _RED if len(shown) == 1 else colour)
        if all(np.isnan(band.estimate).all() for band in drawn):
            ax.text(0.5, 0.7, "not identified", color=_GREY, ha="center", transform=ax.transAxes)
        ax.axhline(0, color=_GREY, linewidth=0.8, zorder=1)
        ax.set_ylim(low, high)
        ax.margins(x=0.01)
        ax.set_title(_short(term), loc="left", fontsize=10, fontweight="bold", parse_math=False)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:.8g}")
        ax.grid(axis="y", color=_RULE, linewidth=0.6)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=9, color=_GREY)
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(_GREY)
        if k >= len(names) - across:
            ax.set_xlabel("rows learned", color=_GREY, fontsize=9)
    notes = [f"{len(names)} of {len(known):,} terms"] if terms is None and len(names) < len(known) else []
    notes += [f"{len(shown)} of {len(tracks):,} groups"] if len(shown) < len(tracks) else []
    key = figure.legend(
        legend.values(),
        legend,
        loc="outside upper right",
        ncols=5,
        frameon=False,
        fontsize=9,
        title=", ".join(notes),
    )
    for text in key.get_texts():
        text.set_parse_math(False)
    return figure


def _draw_alarms(ax: Axes, track: Track, term: str, colour: str) -> dict[str, Any]:
    """Mark the alarms that name `term`, from their start, and the others faintly. Returns legend entries."""
    legend = {}
    for alarm in track.alarms:
        if term in alarm.terms:
            ax.axvspan(alarm.start, alarm.row, color=colour, alpha=0.12, linewidth=0)
            legend["alarm"] = ax.axvline(alarm.row, color=colour, linewidth=1.3)
        else:
            legend["alarm on another term"] = ax.axvline(alarm.row, color=_GREY, linewidth=0.8, linestyle=":")
    return legend


def _short(name: str, most: int = 40) -> str:
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install it, or streaminfer's `plot` extra. "
            "The HTML report and the live page work without it."
        ) from error
    return pyplot
