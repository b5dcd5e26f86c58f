"""The forest plot and the bands over time, drawn with matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer.errors import ConfigurationError
from streaminfer.inference._drawing import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    RULE,
    chosen_terms,
    interval_name,
    load_pyplot,
    shortened,
)
from streaminfer.inference._forest import draw_forest
from streaminfer.monitor._groups import Result, by_group
from streaminfer.monitor._scales import clipped, limits
from streaminfer.monitor._track import Track, moments, seconds

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GROUP_COLOURS = (BLUE, ORANGE, "#1a8f6b", "#9655b5", "#56b4e9", "#8c613c", "#d86fa8", "#444444")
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

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.
    """
    return draw_forest(by_group(snapshot), terms, scale=scale, ax=ax)


def bands(tracks: dict[str | None, Track], terms: str | Sequence[str] | None, axis: str) -> Figure:
    """One panel a term, with a band for each of the first few tracks."""
    plt = load_pyplot()
    from matplotlib.ticker import MaxNLocator

    shown = dict(list(tracks.items())[: len(_GROUP_COLOURS)])
    timed = _is_timed(list(shown.values()), axis)
    known = list(dict.fromkeys(term for track in shown.values() for term in track.terms))
    if terms is None:
        leading = (term for track in shown.values() for term in track.leading_terms(_MOST_PANELS))
        names = list(dict.fromkeys(leading))[:_MOST_PANELS]
    else:
        names = chosen_terms(terms, known)
    across = 1 if len(names) < 4 else 2 if len(names) < 9 else 3
    down = -(-len(names) // across)
    features = {term for track in shown.values() for term in track.features}
    figure = plt.figure(figsize=(6.5 + 1.8 * across, 0.9 + 1.9 * down), layout="constrained")
    legend: dict[str, Any] = {}
    for k, term in enumerate(names):
        ax = figure.add_subplot(
            down, across, k + 1, sharex=figure.axes[0] if k and (timed or not features) else None
        )
        drawn = [track.band(term) for track in shown.values()]
        low, high = limits(drawn)
        for (group, track), band, colour in zip(shown.items(), drawn, _GROUP_COLOURS, strict=False):
            rows, estimate, lower, upper = clipped(band, low, high)
            if timed:
                placed = np.isfinite(track.clock)
                rows, estimate, lower, upper = (
                    part[placed] for part in (moments(track.clock), estimate, lower, upper)
                )
            area = ax.fill_between(rows, lower, upper, color=colour, alpha=0.2, linewidth=0)
            (line,) = ax.plot(
                rows, estimate, color=colour, linewidth=1.5, marker="o", markersize=3, markevery=[-1]
            )
            label = (
                f"estimate and {interval_name(track.level, track.anytime)}"
                if group is None
                else shortened(group)
            )
            legend[label] = (area, line)
            legend |= _draw_alarms(ax, track, term, RED if len(shown) == 1 else colour, timed)
        if all(np.isnan(band.estimate).all() for band in drawn):
            ax.text(0.5, 0.7, "not identified", color=GREY, ha="center", transform=ax.transAxes)
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        ax.set_ylim(low, high)
        ax.margins(x=0.01)
        ax.set_title(shortened(term), loc="left", fontsize=10, fontweight="bold", parse_math=False)
        _mark_axis(ax, timed)
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:.8g}")
        ax.grid(axis="y", color=RULE, linewidth=0.6)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=9, color=GREY)
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        if k >= len(names) - across:
            counted = "predictions" if term in features else "rows learned"
            ax.set_xlabel("event time (UTC)" if timed else counted, color=GREY, fontsize=9)
        else:
            ax.xaxis.get_offset_text().set_visible(False)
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


def _is_timed(tracks: list[Track], axis: str) -> bool:
    if axis not in ("auto", "time", "rows"):
        raise ConfigurationError(f"axis must be 'auto', 'time' or 'rows', not {axis!r}.")
    if axis == "time" and not any(np.isfinite(track.clock).any() for track in tracks):
        raise ConfigurationError("This history has no event times: give the model a time column (time=).")
    drawn = [track for track in tracks if len(track.points) > 1]
    return axis == "time" or (axis == "auto" and 2 * sum(track.by_time for track in drawn) > len(drawn))


def _mark_axis(ax: Axes, timed: bool) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import EngFormatter, MaxNLocator

    if timed:
        ax.xaxis.set_major_locator(dates := AutoDateLocator(tz="UTC", minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(dates, tz="UTC"))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_alarms(ax: Axes, track: Track, term: str, colour: str, timed: bool) -> dict[str, Any]:
    """Mark the alarms that name `term`, from their start, and the others faintly. Returns legend entries."""
    legend = {}
    for alarm in track.alarms:
        if timed and alarm.time is None:
            continue
        times = np.array([seconds(alarm.start_time or alarm.time), seconds(alarm.time)])
        rows = (alarm.start, alarm.row) if term in track.features else track.rows_at(alarm)
        start, raised = moments(times) if timed else rows
        if term in alarm.terms:
            ax.axvspan(start, raised, color=colour, alpha=0.12, linewidth=0)
            legend["alarm"] = ax.axvline(raised, color=colour, linewidth=1.3)
        else:
            legend["alarm on another term"] = ax.axvline(raised, color=GREY, linewidth=0.8, linestyle=":")
    return legend
