"""The default method."""

from __future__ import annotations

from streaminfer.errors import ConfigurationError
from streaminfer.methods._base import Method, RowAlgorithm, SampleAlgorithm, Setup
from streaminfer.methods._newton import _result, _samples, _state, _tracker, _update
from streaminfer.methods._newton._estimate import pin_for_next_pass
from streaminfer.methods._newton._samples import NewtonSampleState
from streaminfer.methods._newton._state import NewtonState


class ProxNewton(Method):
    """The proximal Robbins-Monro step in the metric of the running Hessian.

    Each block of rows is folded into a quadratic, at the estimate of its time. A bounded sample of the rows,
    weighted towards the influential ones, corrects what the quadratic misses. Least squares estimates are
    exact, and the others are within a small part of a standard error of the batch fit. It has no settings.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LinearRegression(method=si.methods.ProxNewton())
    >>> for x, y in [(0, 1.0), (1, 3.1), (2, 4.9), (3, 7.0)]:
    ...     model.learn_one({"x": x}, y)
    >>> round(model.snapshot()["x"].estimate, 2)
    1.98

    References
    ----------
    Lee, Lee and Won (2022). Statistical inference with implicit SGD: proximal Robbins-Monro vs.
    Polyak-Ruppert.
    """

    name = "prox-newton"

    def __init__(self) -> None:
        pass

    def _check(self, setup: Setup) -> None:
        if setup.covariance.from_iterates:
            raise ConfigurationError(
                f'covariance="{setup.covariance.name}" needs the path of an averaged iterate: '
                'use method="proxpr".'
            )

    def _on_rows(self, setup: Setup) -> NewtonOnRows:
        return NEWTON_ON_ROWS

    def _on_samples(self, setup: Setup) -> NewtonOnSamples:
        return NEWTON_ON_SAMPLES


class _NewtonMerging:
    mapped = staticmethod(_state.mapped)
    merged = staticmethod(_state.joined)
    pinned = staticmethod(pin_for_next_pass)
    seeded = staticmethod(_state.seeded_by)
    released = staticmethod(_state.released)


class NewtonOnRows(RowAlgorithm[NewtonState]):
    merging = _NewtonMerging()
    init = staticmethod(_state.init)
    update = staticmethod(_update.update)
    fit = staticmethod(_result.fit)
    anchors = staticmethod(_tracker.anchors)
    tracker = staticmethod(_tracker.tracker)

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        # Not a power of two: columns that far apart in memory would evict each other from the cache. Narrow
        # blocks grow with the stream, which spreads the fixed cost of a step.
        size = 4000 if width > 64 or n < 64_000 else 8000 if n < 192_000 else 16_000
        # Sparse rows are small and cheap, so the solve after each block is spread over more of them.
        return size * min(1 + width // 125, 8) if sparse else size


class NewtonOnSamples(SampleAlgorithm[NewtonSampleState]):
    merging = staticmethod(_samples.merge)
    init = staticmethod(_samples.init)
    update = staticmethod(_samples.learn)
    fit = staticmethod(_samples.fit)


NEWTON_ON_ROWS, NEWTON_ON_SAMPLES = NewtonOnRows(), NewtonOnSamples()


def guided_block_size(n: int, width: int) -> int:
    """For a method that runs beside this one and starts from its fit: short blocks first, then its own."""
    return min(max(n, 1000, 10 * width), NEWTON_ON_ROWS.block_size(n, width, sparse=False))
