"""Losses of the residual that have a scale, which must be estimated along the stream."""

from __future__ import annotations

import abc

from streaminfer.families._base import Family
from streaminfer.families._numpy import Array


class ScaledFamily(Family):
    """A method averages `spread` over its blocks, and turns the average into a scale with `scale_for`."""

    scaled = True
    scale: float

    @abc.abstractmethod
    def spread(self, residuals: Array, y: Array, weights: Array | None, width: int) -> Array:
        """Measures of one block's residuals, from a fit of `width` terms."""

    @abc.abstractmethod
    def scale_for(self, spread: Array, n: float, width: int) -> float:
        """The scale to use after `n` rows."""
