"""The default method's algorithm for a loss of several predictors."""

from __future__ import annotations

from streaminfer._block import Array
from streaminfer.methods._base import Problem, RowAlgorithm
from streaminfer.methods._joint import _result, _state, _tracker, _update
from streaminfer.methods._joint._estimate import pin_for_next_pass
from streaminfer.methods._joint._state import JointState


class _JointMerging:
    mapped = staticmethod(_state.mapped)
    relabelled = staticmethod(_state.relabelled)
    merged = staticmethod(_state.joined)
    faded = staticmethod(_state.faded)
    pinned = staticmethod(pin_for_next_pass)
    seeded = staticmethod(_state.seeded_by)
    released = staticmethod(_state.released)


class JointOnRows(RowAlgorithm[JointState]):
    merging = _JointMerging()
    takes_copies = True
    init = staticmethod(_state.init)
    update = staticmethod(_update.update)
    fit = staticmethod(_result.fit)
    anchors = staticmethod(_tracker.anchors)
    tracker = staticmethod(_tracker.tracker)

    def rough(self, state: JointState, problem: Problem) -> Array:
        return state.newton.sums.centre

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        return 4000
