"""The compiled sketching solver. Importing this module imports numba."""

from __future__ import annotations

import numba

from streaminfer._block import Array
from streaminfer.methods._proximal._compiler import cached
from streaminfer.methods._sqp._draws import MODULUS, MULTIPLIER


@cached(numba.njit)
def kaczmarz(system: Array, target: Array, steps: int, draw: int, solution: Array) -> int:
    """Project `solution` on `steps` random equations of `system @ solution = target`. Gives the last draw."""
    size = len(target)
    for _ in range(steps):
        draw = draw * MULTIPLIER % MODULUS
        row = draw * size // MODULUS
        residual, length = target[row], 0.0
        for j in range(size):
            residual -= system[row, j] * solution[j]
            length += system[row, j] * system[row, j]
        if length > 0.0:
            for j in range(size):
                solution[j] += system[row, j] * (residual / length)
    return draw
