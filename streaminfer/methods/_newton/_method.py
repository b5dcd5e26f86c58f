"""The default method's algorithms for a smooth loss."""

from __future__ import annotations

from streaminfer._block import Array, Block
from streaminfer.methods._base import Problem, SampleAlgorithm
from streaminfer.methods._guide import Anchor, Guide
from streaminfer.methods._newton import _result, _samples, _state, _tracker, _update
from streaminfer.methods._newton._estimate import pin_for_next_pass
from streaminfer.methods._newton._samples import NewtonSampleState
from streaminfer.methods._newton._state import NewtonState


class _NewtonMerging:
    mapped = staticmethod(_state.mapped)
    relabelled = staticmethod(_state.relabelled)
    merged = staticmethod(_state.joined)
    faded = staticmethod(_state.faded)
    pinned = staticmethod(pin_for_next_pass)
    seeded = staticmethod(_state.seeded_by)
    released = staticmethod(_state.released)


class NewtonOnRows(Guide[NewtonState]):
    merging = _NewtonMerging()
    samples_rows = True
    takes_copies = True
    takes_codes = True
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

    def anchor(self, state: NewtonState, rows: Block, problem: Problem) -> Anchor:
        return _tracker.anchor_at(state, rows, problem)

    def centre(self, state: NewtonState) -> Array:
        return state.sums.centre

    def gradient(self, state: NewtonState) -> Array:
        return state.sums.gradient


class NewtonOnSamples(SampleAlgorithm[NewtonSampleState]):
    merging = staticmethod(_samples.merge)
    init = staticmethod(_samples.init)
    update = staticmethod(_samples.learn)
    fit = staticmethod(_samples.fit)


NEWTON_ON_ROWS, NEWTON_ON_SAMPLES = NewtonOnRows(), NewtonOnSamples()


def guided_block_size(n: int, width: int) -> int:
    """For a method that runs beside this one and starts from its fit: short blocks first, then its own."""
    return min(max(n, 1000, 10 * width), NEWTON_ON_ROWS.block_size(n, width, sparse=False))
