"""A monitor's calibration plot, drawn with matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer.errors import ConfigurationError
from streaminfer.inference._drawing import BLUE, GREY, ORANGE, RULE, interval_name, load_pyplot, shortened
from streaminfer.inference._monitor_snapshot import MonitorSnapshot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def calibration(snapshot: MonitorSnapshot, *, ax: Axes | None = None) -> Figure:
    """Draw what happened against what was predicted, in tenths of the rows. Needs the `plot` extra.

    Parameters
    ----------
    snapshot
        A `ModelMonitor`'s snapshot; of a grouped one, that of one group.
    ax
        The matplotlib axes to draw on. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on. Predictions that can be taken at their word lie on its diagonal.
    """
    if not isinstance(snapshot, MonitorSnapshot):
        raise ConfigurationError(
            f"A calibration plot needs one snapshot of a ModelMonitor, not a {type(snapshot).__name__}."
        )
    if not snapshot.calibration:
        raise ConfigurationError("There is nothing to draw: no prediction has had its label.")
    if ax is None:
        ax = load_pyplot().subplots(figsize=(5.2, 5.2), layout="constrained")[1]
    for (name, points), colour in zip(snapshot.calibration.items(), (BLUE, ORANGE), strict=False):
        x, y, lower, upper = np.array([[p.predicted, p.observed, p.lower, p.upper] for p in points]).T
        ax.plot(x, y, "o-", color=colour, linewidth=1, markersize=4, label=shortened(name))
        bounded = np.isfinite(upper - lower)
        ax.vlines(x[bounded], lower[bounded], upper[bounded], color=colour, linewidth=1.5)
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    ax.set(xlim=ends, ylim=ends, aspect="equal", xlabel="mean prediction")
    observed = "share of events" if snapshot.task == "classification" else "mean label"
    ax.set_ylabel(f"{observed}, with its {interval_name(snapshot.level, False)}")
    ax.set_title(
        f"{shortened(snapshot.formula or '', 60)}\nn = {snapshot.n:,}", fontsize=10, parse_math=False
    )
    ax.grid(color=RULE, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    lines = ax.lines[-1 - len(snapshot.calibration) : -1]
    for text in ax.legend(lines, map(shortened, snapshot.calibration), frameon=False).get_texts():
        text.set_parse_math(False)
    figure: Any = ax.figure
    return figure
