"""The linear predictor at new rows, from every row learned so far, without a solve for each."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.estimators._blocks import MethodFeeder, Progress
from streaminfer.features._rows import Rows
from streaminfer.features._shortcut import row_format
from streaminfer.features._variables import Variables
from streaminfer.inference._absorbed import Effects
from streaminfer.methods._base import FixedTracker

# Past this many waiting rows, one block product is quicker than a step for each.
_MOST_STEPS = 200
_TARGET_WEIGHT_OFFSET = struct.Struct("3d").unpack_from


class Predictor:
    """A cache: what it gives depends on the rows learned alone, not on when it was built."""

    def __init__(
        self, feeder: MethodFeeder, track: Progress, variables: Variables, staged: Sequence[Rows]
    ) -> None:
        n = track.n + sum(map(len, staged))
        self._numeric, self._size = len(variables.numeric), row_format(feeder.schema, variables).size
        self._features = struct.Struct(f"{len(variables.names)}d").unpack_from
        self._target_at = 8 * len(variables.names)
        self._seen = self._expires = (n - track.n) * self._size
        self._sign = feeder.schema.sign(variables)
        self._tracker = None

        last, following = feeder.algorithm.anchors(n, feeder.setup)
        settled = max(last - track.done, 0)
        inputs = feeder.inputs(track, variables, staged, max(settled, 1))
        self._layout = layout = inputs.layout
        first = feeder.schema.ordered_levels(layout, variables)
        self._references = [variables.codes[name][first[name][0]] for name in layout.categories]
        # With numeric columns alone, the tracker reads a packed row as it is.
        self._direct = layout.width > 0 and layout.origin is not None
        if not layout.width:
            self._theta = np.zeros(0)
        else:
            lead, origin = (
                (0, np.zeros(layout.width))
                if layout.origin is None
                else (layout.width - self._numeric, layout.origin)
            )
            self._tracker = feeder.algorithm.tracker(
                inputs.state, inputs.tail, settled, inputs.problem, lead, origin
            )
            self._theta, self._at = self._tracker.theta, self._tracker.at
            self._expires = (following - track.n) * self._size

    @property
    def effects(self) -> Effects | None:
        """Absorbed effects, which `at` and `over` leave out."""
        return self._tracker.effects if isinstance(self._tracker, FixedTracker) else None

    def expire_after(self, staged: bytearray) -> None:
        """Stand for the rows up to the end of `staged`, and take in no more."""
        self._seen = self._expires = len(staged)

    def caught_up(self, staged: bytearray) -> bool:
        """Take in the rows staged since last time. False if a new predictor is needed instead."""
        start, end, size, tracker = self._seen, len(staged), self._size, self._tracker
        if start == end:
            return True
        if tracker is None or end >= self._expires or end - start > _MOST_STEPS * size:
            return False
        # An interrupt part-way must not leave a row half counted.
        self._tracker, self._seen = None, -1
        while start < end:
            y, weight, offset = _TARGET_WEIGHT_OFFSET(staged, start + self._target_at)
            if self._direct:
                if not tracker.add(staged, start, y, weight, self._sign * offset):
                    return False
            elif not tracker.add(self._working(staged, start).tobytes(), 0, y, weight, self._sign * offset):
                return False
            start += size
        self._tracker, self._seen = tracker, end
        return True

    def _working(self, data: bytes | bytearray, start: int) -> Array:
        values = self._features(data, start)
        codes = [
            int(c) if c >= 0 else r for c, r in zip(values[self._numeric :], self._references, strict=True)
        ]
        return self._layout.vector(values, codes)

    def at(self, data: bytes) -> Any:
        """At one row's numbers and codes, packed. A level never learned counts as the reference.

        It is a float, or for a target of many labels an array by label.
        """
        if self._direct:
            return self._sign * self._at(data, 0)
        eta = self._working(data, 0) @ self._theta
        return eta if eta.ndim else self._sign * float(eta)

    def over(self, rows: Rows) -> Array:
        """At each of `rows`, as `at`."""
        codes = tuple(np.where(c < 0, r, c) for c, r in zip(rows.codes, self._references, strict=True))
        rows, step = replace(rows, codes=codes), max(1, 2**20 // max(self._layout.width, 1))
        eta = np.empty((len(rows), *self._theta.shape[1:]))
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(rows), step):
                eta[start : start + step] = self._layout.block(rows[start : start + step]).x @ self._theta
        return self._sign * eta
