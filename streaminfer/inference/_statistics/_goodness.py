"""What a method knows of how well an estimate fits its rows."""

from __future__ import annotations

from typing import NamedTuple


class Goodness(NamedTuple):
    """Sums over the rows, each row counted by its weight. An error is a bound that seldom fails."""

    loss: float
    """Of the family's `value`. For least squares it is half the sum of squared residuals."""
    parameters: int
    """The coefficients that the data identify, absorbed effects among them."""
    loss_error: float = 0.0
    pearson: float = 0.0
    """Of the squared Pearson residuals, if the family has a dispersion."""
    pearson_error: float = 0.0
    total: float | None = None
    """For least squares, the sum of the targets' squares: about their mean, if `centred`."""
    centred: bool = True
    """Whether the terms span a constant."""
    within: float | None = None
    """What the absorbed effects alone leave of `total`."""
    likelihood: bool = True
    """False if the estimate does not aim at the least loss, as with instruments."""
    predictors: int = 1
    """How many linear predictors a row has, each with an intercept of its own."""
    null_loss: float | None = None
    """That of a model with intercepts alone, if it is the method that knows it."""
