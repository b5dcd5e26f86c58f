"""What a method may ask of constraints."""

from __future__ import annotations

from typing import Protocol

from streaminfer._block import Array


class BoundConstraints(Protocol):
    """Scalar constraints `c(theta) = 0` or `c(theta) <= 0`, in the method's own coordinates.

    Their number and order change only where a SciPy object covers terms that appear later. One that
    names a term that has not appeared yet is waiting: its value and derivatives are zero. The
    Lagrangian is `loss + multipliers @ c`.
    """

    labels: tuple[str, ...]
    equality: Array
    linear: Array
    waiting: Array

    def value(self, theta: Array) -> Array: ...

    def jacobian(self, theta: Array) -> Array:
        """Constraints by columns."""

    def hessian(self, theta: Array, multipliers: Array) -> Array:
        """The Hessian of `multipliers @ c`."""
