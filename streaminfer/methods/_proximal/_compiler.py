"""Compiles the loop of implicit steps. Importing this module imports numba."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import register_jitable

from streaminfer.methods._proximal._solvers import implicit_slope

_SCALAR = types.UniTuple(types.float64, 2)(types.float64, types.float64, types.float64, types.float64)
_VECTOR = types.Array(types.float64, 1, "C", readonly=True)
_MATRIX = types.Array(types.float64, 2, "C", readonly=True)
_LOOP = (types.FunctionType(_SCALAR), types.boolean, *[types.float64] * 2, *[_MATRIX] * 2, *[_VECTOR] * 4)

register_jitable(error_model="numpy")(implicit_slope)


def cached(compiler: Any, *signature: Any, **options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return compiler(*signature, cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # No folder can be written to, or the function has no file.
            return compiler(*signature, error_model="numpy", **options)(function)

    return decorate


@functools.cache
def compiled(scalar: Callable[..., tuple[float, float]]) -> Any:
    """A loss's `scalar` as a function pointer, so that one compiled loop serves every loss."""
    return cached(numba.cfunc, _SCALAR)(scalar)


@functools.cache
def compiled_loop(loop: Callable[..., Any]) -> Any:
    """`_proxrm.update_rows` in machine code.

    numba's cache on disk watches only the file of `loop`: touch that after a change to `implicit_slope`.
    """
    return cached(numba.njit, _LOOP, fastmath={"reassoc", "contract"}, nogil=True)(loop)


@functools.cache
def unchecked_loop(loop: Callable[..., Any]) -> Any:
    """`compiled_loop` without checks: every array must be float64 and C-contiguous.

    Looking up the type of a function pointer at each call costs as much as a thousand rows.
    """
    return compiled_loop(loop).get_overload(_LOOP)
