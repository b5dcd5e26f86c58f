"""Joining what two regressions have learned, and pinning one for a refining pass."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._records import Record
from streaminfer.errors import DataError, MergeError
from streaminfer.estimators import _knots
from streaminfer.estimators._blocks import MethodFeeder, Progress
from streaminfer.estimators._state import RegressionState
from streaminfer.features._arms import ArmCounts
from streaminfer.features._classes import with_classes
from streaminfer.features._coding import express
from streaminfer.features._covariates import Covariates, recoded
from streaminfer.features._labels import with_labels
from streaminfer.features._layout import Layout
from streaminfer.features._schema import Schema
from streaminfer.features._splines import Basis, merged_ranges
from streaminfer.features._variables import ABSENT, Variables
from streaminfer.inference._statistics._targets import Targets
from streaminfer.methods._base import LabelMerging, Merging


def _merging(feeder: MethodFeeder) -> Merging[Any]:
    assert feeder.algorithm.merging is not None, "the caller has asked whether the model can merge"
    return feeder.algorithm.merging


def merged(feeder: MethodFeeder, left: RegressionState, right: RegressionState) -> RegressionState:
    """Both streams. Each side's unfinished block is closed first, which makes the operation associative."""
    if all(_knots.rows_wanted(feeder.schema, side.variables) for side in (left, right)):
        return _joined(left, right, *_still_waiting(feeder, left, right))
    left, right = _knots.settled(feeder, left, right.variables), _knots.settled(feeder, right, left.variables)
    sides = [
        (side.variables, feeder.closed(side.track, side.variables)) for side in (left, right) if side.track.n
    ]
    variables, track = sides[0] if sides else (Variables(), Progress())
    if len(sides) == 2:
        _knots.check_knots(feeder.schema, left.variables, right.variables, Basis.spans)
        variables = _union(feeder.schema, left.variables, right.variables)
        feeder.schema.check_size(variables, left.track.n + right.track.n)
        feeder.check(variables)
        layout = track.layout.extended(variables, feeder.schema.pieces(variables))
        states, samples = map(
            list, zip(*(_translated(feeder, *side, variables, layout) for side in sides), strict=True)
        )
        targets = [_targets(*side, variables) for side in sides]
        clock, setup = None, feeder.setup
        if (clocks := [side.clock for _, side in sides if side.clock is not None])[1:]:
            clock, factors = clocks[0].joined(clocks[1], setup.half_life if setup.timed else None)
            if setup.timed:
                states = list(map(_merging(feeder).faded, states, factors))
                samples = list(map(Covariates.faded, samples, factors))
                targets = list(map(Targets.faded, targets, factors))
        arms = [side.arms for _, side in sides if side.arms is not None]
        had_offsets = any(side.had_offsets for _, side in sides)
        track = Progress(
            layout,
            _merging(feeder).merged(states[0], states[1], layout.width),
            left.track.n + right.track.n,
            (),
            had_offsets,
            clock,
            samples[0].merged(samples[1]),
            functools.reduce(ArmCounts.merged, arms) if arms else None,
            merged_ranges(*(side.ranges for _, side in sides)),
            targets=targets[0].merged(targets[1]),
        )
    return _joined(left, right, variables, unpinned(feeder, track))


def _still_waiting(
    feeder: MethodFeeder, left: RegressionState, right: RegressionState
) -> tuple[Variables, Progress]:
    """Two sides whose rows all wait for their knots, as one stream of those rows."""
    if not (left.track.n and right.track.n):
        side = left if left.track.n else right
        return side.variables, side.track
    variables = _union(feeder.schema, left.variables, right.variables)
    feeder.schema.check_size(variables, left.track.n + right.track.n)
    feeder.check(variables)
    rows = recoded(right.track.pending[0], right.variables, variables)
    if any(label is not None for label in right.variables.labels):
        codes = [0 if label is None else variables.labels.index(label) for label in right.variables.labels]
        rows = replace(rows, y=np.array(codes, dtype=float)[rows.y.astype(int)])
    elif right.variables.classes:
        rows = replace(rows, y=1.0 * with_classes(variables, right.variables.classes)[1][rows.y.astype(int)])
    state = RegressionState(variables, _knots.waiting(left.track, [rows]))
    state = _knots.settled(feeder, state) if state.track.n >= _knots.KNOT_ROWS else state
    return state.variables, state.track


def _joined(
    left: RegressionState, right: RegressionState, variables: Variables, track: Progress
) -> RegressionState:
    return RegressionState(
        variables,
        track,
        watch_start=track.n,
        rejected=left.rejected + right.rejected,
        rejection=left.rejection or right.rejection,
        skipped=left.skipped + right.skipped,
        drift=left.drift or right.drift,
        surplus=left.surplus + right.surplus,
        copies=left.copies + right.copies,
        weights=max(left.weights, right.weights),
    )


def _union(schema: Schema, left: Variables, right: Variables) -> Variables:
    if set(left.dot or ()) != set(right.dot or ()):
        odd = sorted(set(left.dot or ()) ^ set(right.dot or ()))
        raise MergeError(
            f"The formula's '.' stands for other columns in each model: only one has {odd[0]!r}."
        )
    both = left
    for name in right.names:
        if name in left.positions and (name in left.codes) != (name in right.codes):
            raise MergeError(f"{name!r} is a number in one model and a category in the other.")
        if name in right.codes:
            both = both.with_levels(name, [ABSENT] * (name not in left.codes) + list(right.codes[name]))
        else:
            both = both.with_numbers([name])
    for name in left.categories:
        both = both if name in right.codes else both.with_levels(name, [ABSENT])
    try:
        labels = with_labels(
            left.labels, [label for label in right.labels if label is not None], schema.event
        )
    except DataError as error:
        raise MergeError(f"{error}.") from None
    mine, theirs = (side.dated(schema.factors(side)) for side in (left, right))
    if odd := [name for name, dated in mine.items() if theirs.get(name, dated) != dated]:
        raise MergeError(f"{odd[0]!r} holds dates in one model and numbers in the other.")
    both = with_classes(both, right.classes)[0]
    return replace(both, labels=labels).noting(right.dates, right.declared, right.unaligned)


def _swapped(own: Variables, variables: Variables) -> bool:
    """Whether one side has coded two labels the other way round."""
    return any(
        label is not None and label != now for label, now in zip(own.labels, variables.labels, strict=True)
    )


def _targets(own: Variables, track: Progress, variables: Variables) -> Targets:
    targets = track.targets or Targets()
    return targets.mirrored() if _swapped(own, variables) else targets


def _translated(
    feeder: MethodFeeder, own: Variables, track: Progress, variables: Variables, layout: Layout
) -> tuple[Record, Covariates]:
    """One side's state and its sample of covariates, in the working columns of `layout`."""
    schema = feeder.schema
    old, new = track.layout, layout
    forward = express(new.described_in(old), old.described(), old.level_map)
    backward = express(old.described_in(new), new.described(), new.level_map)
    if forward is None or backward is None or track.state is None:
        _knots.check_knots(schema, variables, own, Basis.same_as)
        raise MergeError("Without an intercept, the models must have seen the same text columns.")
    swapped = _swapped(own, variables)
    sign = -1.0 if swapped else 1.0
    if track.had_offsets and sign * schema.sign(own) != schema.sign(variables):
        raise MergeError(
            "One model saw a single label, and applied its offsets to the wrong one: name the event."
        )
    sample = (track.covariates or Covariates()).translated(own, variables, forward)
    state = (merging := _merging(feeder)).mapped(track.state, forward, backward)
    if swapped and isinstance(merging, LabelMerging):
        state = merging.relabelled(state, np.array([1, 0]), 2)
    elif own.classes and isinstance(merging, LabelMerging):
        state = merging.relabelled(state, with_classes(variables, own.classes)[1], layout.classes)
    return state, sample


def pinned(feeder: MethodFeeder, learned: RegressionState) -> RegressionState:
    """No rows, but the variables of `learned`, and a state that folds rows in at its estimate."""
    if not learned.track.n:
        return RegressionState()
    inputs = feeder.inputs(learned.track, learned.variables)
    if not inputs.layout.width:
        return RegressionState()
    return RegressionState(
        learned.variables,
        Progress(inputs.layout, _merging(feeder).pinned(inputs.state, inputs.tail, inputs.problem)),
    )


def seeded(feeder: MethodFeeder, learned: RegressionState) -> RegressionState:
    """No rows, and a state that starts from the estimate of `learned`."""
    if not learned.track.n:
        return RegressionState()
    track = feeder.closed(learned.track, learned.variables)
    if not track.layout.width:
        return RegressionState()
    problem = feeder.inputs(track, learned.variables).problem
    return RegressionState(
        learned.variables, Progress(track.layout, _merging(feeder).seeded(track.state, problem))
    )


def unpinned(feeder: MethodFeeder, track: Progress) -> Progress:
    if track.state is None:
        return track
    return replace(track, state=_merging(feeder).released(track.state))
