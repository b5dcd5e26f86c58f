"""A loss given as callables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import CallableError, ConfigurationError

_FIRST_STEP = 6e-6  # The cube root of the rounding error, which is best for central differences.
_NOISY_STEP = 0.05
_SHRINKAGES = 6
_LARGEST = 1e70  # Sums of fourth powers must stay finite.


class Loss:
    """A smooth loss of one sample, given by its derivatives. `MEstimator` minimises its mean.

    Parameters
    ----------
    gradient
        `gradient(theta, z)` returns the derivative of the loss of sample `z` in the parameters `theta`
        (a float array). `z` is whatever was given to `learn_one`.
    hessian
        `hessian(theta, z)` returns the symmetric matrix of second derivatives. Without it, central
        differences of the gradient stand in, at the price of two gradients a parameter. A gradient that
        draws its own noise is differenced over 0.05 (5% of a parameter beyond 1): give `hessian` if it
        bends within that distance.

    Examples
    --------
    >>> import streaminfer as si
    >>> loss = si.Loss(gradient=lambda theta, z: theta**3 - z)
    >>> loss.gradient([2.0], 1.0)
    array([7.])
    >>> loss.hessian([2.0], 1.0).round(6)
    array([[12.]])
    """

    def __init__(
        self, gradient: Callable[[Array, Any], Any], hessian: Callable[[Array, Any], Any] | None = None
    ) -> None:
        if not callable(gradient):
            raise ConfigurationError(f"gradient must be a function of (theta, z), not {gradient!r}.")
        if hessian is not None and not callable(hessian):
            raise ConfigurationError(f"hessian must be a function of (theta, z) or None, not {hessian!r}.")
        self._gradient = gradient
        self._hessian = hessian

    def __repr__(self) -> str:
        given = {"gradient": self._gradient, "hessian": self._hessian}
        names = (f"{key}={getattr(f, '__name__', f)}" for key, f in given.items() if f is not None)
        return f"Loss({', '.join(names)})"

    def gradient(self, theta: Array, z: Any) -> Array:
        """Call the gradient function. A wrong shape, a NaN or an exception becomes a `CallableError`.

        Parameters
        ----------
        theta, z
            The parameters, and one sample.

        Returns
        -------
        array
            One derivative for each parameter.
        """
        return _checked(self._gradient, "gradient", theta, z, (len(theta),))

    def hessian(self, theta: Array, z: Any) -> Array:
        """Call the Hessian function, checked as the gradient is, or difference the gradient without one.

        Parameters
        ----------
        theta, z
            The parameters, and one sample.

        Returns
        -------
        array
            The symmetric matrix of second derivatives.
        """
        if self._hessian is None:
            return self._differenced(np.asarray(theta, dtype=float), z)
        shape = (len(theta), len(theta))
        matrix = _checked(self._hessian, "hessian", theta, z, shape)
        if matrix.tobytes() == matrix.T.tobytes():
            return matrix
        # A Hessian that draws its own noise need be symmetric only on average.
        if _lopsided(matrix) and np.array_equal(matrix, _checked(self._hessian, "hessian", theta, z, shape)):
            raise CallableError(f"The loss's hessian returned a matrix that is not symmetric{_at(theta)}.")
        return (matrix + matrix.T) / 2

    def _repeats(self, gradient: Array, theta: Array, z: Any) -> bool:
        again = self.gradient(theta, z)
        return gradient.tobytes() == again.tobytes() or np.allclose(gradient, again, rtol=1e-13, atol=0.0)

    @np.errstate(all="ignore")
    def _differenced(self, theta: Array, z: Any) -> Array:
        centre = self.gradient(theta, z)
        if not self._repeats(centre, theta, z):
            steps = _NOISY_STEP * np.maximum(np.abs(theta), 1.0)
            rises = [
                self.gradient(theta + move, z) - self.gradient(theta - move, z) for move in np.diag(steps)
            ]
            matrix = np.array(rises) / (2 * steps[:, None])
            return (matrix + matrix.T) / 2
        steps = _FIRST_STEP * np.maximum(np.abs(theta), 1.0)
        matrix, error = np.empty((len(theta), len(theta))), np.empty((len(theta), len(theta)))
        pending = np.arange(len(theta))
        for remaining in reversed(range(_SHRINKAGES)):
            moves = np.diag(steps)[pending]
            above = np.array([self._probe(theta + move, z, remaining) for move in moves])
            below = np.array([self._probe(theta - move, z, remaining) for move in moves])
            rise, bend = above - below, np.abs(above + below - 2 * centre)
            rounding = 1e-13 * (np.abs(above) + np.abs(below))
            matrix[pending] = rise / (2 * steps[pending, None])
            error[pending] = (bend + rounding) / steps[pending, None]
            # A step is too long where the gradient bends within it, as it does for a column in large units.
            straight = bend.max(axis=1) <= 1e-3 * np.abs(rise).max(axis=1) + rounding.max(axis=1)
            pending = pending[~straight]
            if not len(pending):
                break
            steps[pending] /= 100
        if _lopsided(matrix, error + error.T + 1e-7 * np.abs(centre).max() + 1e-7):
            raise CallableError(
                f"The loss's gradient is not the gradient of any function{_at(theta)}: its derivative is "
                "not symmetric. Check it for a slip; estimating equations without a loss are not supported."
            )
        return (matrix + matrix.T) / 2

    def _probe(self, theta: Array, z: Any, remaining: int) -> Array:
        """The gradient, or NaN outside its domain while shorter steps remain to be tried."""
        try:
            return self.gradient(theta, z)
        except CallableError:
            if not remaining:
                raise
            return np.full(len(theta), np.nan)


def gradient_function(loss: Loss) -> Callable[[Array, Any], Any]:
    """The function that the user gave."""
    return loss._gradient


def _lopsided(matrix: Array, slack: Array | float = 0.0) -> bool:
    size = np.sqrt(np.abs(matrix.diagonal()))
    allowed = 0.01 * (np.abs(matrix) + np.abs(matrix.T) + size * size[:, None]) + slack
    return bool((np.abs(matrix - matrix.T) > allowed).any())


def _checked(function: Callable[[Array, Any], Any], name: str, theta: Array, z: Any, shape: Any) -> Array:
    try:
        # Copies both ways: the function may write to its argument, or return a buffer that it reuses.
        result = function(np.array(theta, dtype=float), z)
    except Exception as error:
        raise CallableError(
            f"The loss's {name} raised {type(error).__name__}{_at(theta)}: {error}"
        ) from error
    try:
        value = np.array(result)
    except (TypeError, ValueError):
        value = np.array(None)
    if value.dtype.char != "d":
        if value.dtype.kind not in "fiub":
            raise CallableError(f"The loss's {name} returned {result!r:.80}, not an array of real numbers.")
        value = value.astype(float)
    if value.shape != shape:
        if value.size != 1 or shape[0] != 1:
            raise CallableError(
                f"The loss's {name} returned shape {value.shape}; {shape[0]} parameters need shape {shape}."
            )
        value = value.reshape(shape)
    if not np.vdot(value, value) < _LARGEST**2:
        fault = "NaN" if np.isnan(value).any() else f"a value that is infinite or beyond {_LARGEST:g}"
        raise CallableError(f"The loss's {name} returned {fault}{_at(theta)}.")
    return value


def _at(theta: Array) -> str:
    return f" at theta = {np.array2string(np.asarray(theta), precision=4, threshold=8, separator=', ')}"
