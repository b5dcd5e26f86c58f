"""What one step hands to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.methods._sqp._draws import first_draw


class Direction(NamedTuple):
    """A search direction `d = u + v`, tangential plus normal, where the model's matrix is the identity."""

    tangential: float
    """`|u|^2`."""
    normal: float = 0.0
    """`|v|^2`."""
    pull: float = 0.0
    """`g'v`, so that `g'd = pull - tangential`."""
    violation: float = 0.0
    """`|c|`."""
    reduction: float = 0.0
    """`|c| - |c + J d|`."""


@record("sqp-merit")
class Merit:
    """The adaptive parameters of a step size that follows a merit function, under the papers' symbols."""

    tau: float = 1.0
    xi: float = 1.0
    chi: float = 0.0
    zeta: float = 0.0
    loss_lipschitz: float = 1.0
    jacobian_lipschitz: float = 0.0


@record("sqp-iterate")
class Iterate:
    theta: Array
    multipliers: Array
    hessian: Array
    """The running mean of the Hessians: the Lagrangian's as published, the loss's with safeguards."""
    merit: Merit
    draw: int
    clock: float
    """The t of the next beta_t."""
    sketch_error: float
    """The recent mean of the sketching solver's squared relative error."""
    diagonal: Array
    """The mean size of the Hessians' diagonals in the pilot. This and the rest serve the safeguards."""
    scale: Array
    """The size of each coordinate."""
    unrest: float
    """How much the Hessians differ from sample to sample, from 0 to 1."""
    momentum: Array
    energy: float
    """With `momentum`, the recent means of the squared length of a direction, and of the direction."""
    recent_unrest: float = 1.0
    piloting: bool = False

    @classmethod
    def at(cls, theta: Array, constraints: int, merit: Merit, seed: int) -> Iterate:
        width = len(theta)
        return cls(
            theta=theta,
            multipliers=np.zeros(constraints),
            hessian=np.zeros((width, width)),
            merit=merit,
            draw=first_draw(seed),
            clock=1.0,
            sketch_error=0.0,
            diagonal=np.zeros(width),
            scale=np.ones(width),
            unrest=0.0,
            momentum=np.zeros(width),
            energy=0.0,
        )

    @property
    def finite(self) -> bool:
        """Whether the iterate is small enough for its squares to be summed."""
        size = self.theta.dot(self.theta) + self.multipliers.dot(self.multipliers) + self.energy
        return bool(size + self.sketch_error + abs(self.hessian.sum()) < 1e150)
