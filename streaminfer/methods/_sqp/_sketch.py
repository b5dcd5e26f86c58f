"""The inexact solution of a Newton system by sketching."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer._loops import twinned
from streaminfer.methods._sqp._draws import MODULUS, next_draw


@twinned
def kaczmarz(system: Array, target: Array, steps: int, draw: int, solution: Array) -> int:
    """Project `solution` on `steps` random equations of `system @ solution = target`. Gives the last draw."""
    for _ in range(steps):
        draw = next_draw(draw)
        row = system[index := draw * len(target) // MODULUS]
        if (length := row.dot(row)) > 0.0:
            solution += row * ((target[index] - row.dot(solution)) / length)
    return draw


def sketched(
    model: Array, jacobian: Array, primal: Array, dual: Array, steps: int, draw: int
) -> tuple[Array, Array, int, float]:
    """What `steps` Kaczmarz steps from zero make of the system whose exact solution is `primal, dual`.

    Also gives the generator's new state, and the squared error relative to the exact solution.
    """
    width = len(primal)
    system = np.zeros((width + len(dual),) * 2)
    system[:width, :width], system[width:, :width], system[:width, width:] = model, jacobian, jacobian.T
    exact = np.concatenate((primal, dual))
    solution = np.zeros(len(exact))
    draw = kaczmarz(system, system.dot(exact), steps, draw, solution)
    error = solution - exact
    return solution[:width], solution[width:], draw, error.dot(error) / max(exact.dot(exact), 1e-300)
