"""The linear predictor at new rows, from every row learned so far, without a solve for each."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._loops._follower import Follower
from streaminfer.estimators._blocks import MethodFeeder, Progress
from streaminfer.features._packed import row_format
from streaminfer.features._rows import Rows
from streaminfer.features._variables import Variables
from streaminfer.methods._base import FixedTracker, Tracker

# Past this many waiting rows, one block product is quicker than a step for each.
_MOST_STEPS = 200


class Predictor:
    """A cache: what it gives depends on the rows learned alone, not on when it was built.

    `catch_up` and `predict` are those of a `Follower`. A level never learned counts as the reference.
    """

    def __init__(
        self,
        feeder: MethodFeeder,
        track: Progress,
        variables: Variables,
        staged: Sequence[Rows],
        final: int | None = None,
    ) -> None:
        """With `final`, `track` holds the staged rows, which end at that byte, and takes in no more."""
        n, size = track.n + sum(map(len, staged)), row_format(feeder.schema, variables).size
        last, following = feeder.algorithm.anchors(n, feeder.setup)
        settled = max(last - track.done, 0)
        inputs = feeder.inputs(track, variables, staged, max(settled, 1))
        self._layout = layout = inputs.layout
        self._sign = feeder.schema.sign(variables)
        first = feeder.schema.ordered_levels(layout, variables)
        self._references = tuple(variables.codes[name][first[name][0]] for name in layout.categories)

        # With numeric columns alone, the tracker reads a packed row as it is.
        recipe, lead, origin = None, layout.width - len(variables.numeric), layout.origin
        self._tracker: Tracker = FixedTracker(np.zeros(0), 0, np.zeros(0))
        if layout.width:
            if origin is None:
                recipe, lead, origin = layout.recipe(self._references), 0, np.zeros(layout.width)
            problem = replace(inputs.problem, exclusive=layout.exclusive)
            self._tracker = feeder.algorithm.tracker(
                inputs.state, inputs.tail, settled, problem, lead, origin
            )
        tracker = self._tracker
        self.effects = tracker.effects if isinstance(tracker, FixedTracker) else None
        """Absorbed effects, which `predict` and `over` leave out."""

        seen, expires = (n - track.n) * size, min((following - track.n) * size, sys.maxsize)
        span = (seen, _MOST_STEPS * size, expires) if final is None else (final, 0, final)
        follower = Follower(tracker.add, tracker.at, recipe, len(variables.names), size, self._sign, *span)
        self.catch_up, self.predict = follower.catch_up, follower.predict

    def over(self, rows: Rows) -> Array:
        """At each of `rows`, without its offset: a float, or with many labels an array by label."""
        codes = tuple(np.where(c < 0, r, c) for c, r in zip(rows.codes, self._references, strict=True))
        rows, step = replace(rows, codes=codes), max(1, 2**20 // max(self._layout.width, 1))
        theta = self._tracker.theta
        eta = np.empty((len(rows), *theta.shape[1:]))
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(rows), step):
                eta[start : start + step] = self._layout.block(rows[start : start + step]).x @ theta
        return self._sign * eta
