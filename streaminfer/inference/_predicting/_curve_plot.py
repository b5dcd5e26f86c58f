"""The picture of a fitted curve."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._drawing import BLUE, GREY, RULE, load_pyplot, shortened
from streaminfer.inference._predicting._design import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_curve(
    curve: Curve, numbers: dict[str, Array], band: str, ax: Axes | None, label: str | None
) -> Figure:
    """`band` names the interval. The curve is dashed outside the knots' range."""
    if ax is None:
        ax = load_pyplot().subplots(figsize=(7, 4.2), layout="constrained")[1]
    x, estimate, alone = curve.values, numbers["estimate"], not ax.lines
    outside = np.zeros(len(x), dtype=bool)
    for note in curve.rows.notes:
        outside |= note.rows
    colour: Any = BLUE if alone and label is None else None
    (line,) = ax.plot(x, np.where(outside, np.nan, estimate), label=_plain(label or ""), color=colour)
    colour = line.get_color()
    if outside.any():
        near = outside | np.r_[outside[1:], False] | np.r_[False, outside[:-1]]
        ax.plot(x, np.where(near, estimate, np.nan), color=colour, linestyle="--")
    lower, upper = numbers["lower"], numbers["upper"]
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    if (unbounded := np.isinf(lower) | np.isinf(upper)).any():
        ax.fill_between(x, 0, 1, unbounded, transform=ax.get_xaxis_transform(), color=colour, alpha=0.2)
    knots = np.array([knot for knot in curve.knots if x[0] <= knot <= x[-1]], dtype=x.dtype)
    ax.vlines(knots, 0, 0.03, transform=ax.get_xaxis_transform(), color=GREY)

    held = ", ".join(f"{shortened(name)} = {shortened(value)}" for name, value in curve.held.items())
    caption = f"Band: {band} at each point." + " Ticks: knots." * bool(len(knots))
    caption += " Dashed: outside the knots' range." * bool(outside.any())
    caption += f" At {textwrap.shorten(held, 160)}." * bool(held and label is None)
    ax.set_title(_plain(textwrap.fill(caption, 85)), loc="left", fontsize=9, color=GREY)
    ax.set_xlabel(_plain(shortened(curve.name)))
    ax.set_ylabel(_plain(shortened(curve.target)))
    ax.grid(color=RULE)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    if label is not None:
        ax.legend(frameon=False)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _plain(text: str) -> str:
    """Text that matplotlib will not typeset as mathematics."""
    return text.replace("$", r"\$")
