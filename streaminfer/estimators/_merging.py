"""Joining what two regressions have learned, and pinning one for a refining pass."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from streaminfer.errors import ConfigurationError, DataError, MergeError
from streaminfer.estimators._engine import Engine, Track
from streaminfer.estimators._learned import Learned
from streaminfer.features._coding import express
from streaminfer.features._labels import with_labels
from streaminfer.features._layout import Layout
from streaminfer.features._schema import Schema
from streaminfer.features._variables import ABSENT, Variables


def why_sums_do_not_add(engine: Engine) -> str | None:
    if engine.method.merging is None:
        return f"{engine.name} follows one path through the rows; only prox-newton keeps sums that add up"
    if engine.setup.half_life is not None:
        return "with half_life a row's weight depends on its place in one stream"
    return None


def merged(engine: Engine, left: Learned, right: Learned) -> Learned:
    """Both streams. Each side's unfinished block is closed first, which makes the operation associative."""
    sides = [
        (side.variables, engine.closed(side.track, side.variables)) for side in (left, right) if side.track.n
    ]
    variables, track = sides[0] if sides else (Variables(), Track())
    if len(sides) == 2:
        variables = _union(engine.schema, left.variables, right.variables)
        engine.schema.check_size(variables, left.track.n + right.track.n)
        engine.check(variables)
        layout = track.layout.extended(variables, engine.schema.pieces(variables))
        states = [_translated(engine, *side, variables, layout) for side in sides]
        had_offsets = any(side.had_offsets for _, side in sides)
        track = Track(
            layout,
            engine.method.merging.merged(states[0], states[1], layout.width),
            left.track.n + right.track.n,
            (),
            had_offsets,
        )
    return Learned(
        variables,
        unpinned(engine, track),
        watch_start=track.n,
        rejected=left.rejected + right.rejected,
        rejection=left.rejection or right.rejection,
        skipped=left.skipped + right.skipped,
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
    return replace(both, labels=labels, dates=tuple(dict.fromkeys(left.dates + right.dates)))


def _translated(engine: Engine, own: Variables, track: Track, variables: Variables, layout: Layout) -> Any:
    """One side's state in the working columns of `layout`."""
    schema = engine.schema
    old, new = track.layout.described(), layout.described()
    forward, backward = express(new, old, track.layout.level_map), express(old, new, layout.level_map)
    if forward is None or backward is None or track.state is None:
        raise MergeError("Without an intercept, the models must have seen the same text columns.")
    swapped = any(
        label is not None and label != now for label, now in zip(own.labels, variables.labels, strict=True)
    )
    sign = -1.0 if swapped else 1.0
    if track.had_offsets and sign * schema.sign(own) != schema.sign(variables):
        raise MergeError(
            "One model saw a single label, and applied its offsets to the wrong one: name the event."
        )
    return engine.method.merging.mapped(track.state, sign * forward, sign * backward)


def pinned(engine: Engine, learned: Learned) -> Learned:
    """No rows, but the variables of `learned`, and a state that folds rows in at its estimate."""
    if reason := why_sums_do_not_add(engine):
        raise ConfigurationError(f"This model cannot make further passes: {reason}.")
    if not learned.track.n:
        return Learned()
    view = engine.view(learned.track, learned.variables)
    if not view.layout.width:
        return Learned()
    return Learned(
        learned.variables,
        Track(view.layout, engine.method.merging.pinned(view.state, view.tail, view.problem)),
    )


def seeded(engine: Engine, learned: Learned) -> Learned:
    """No rows, and a state that starts from the estimate of `learned`."""
    if not learned.track.n:
        return Learned()
    track = engine.closed(learned.track, learned.variables)
    if not track.layout.width:
        return Learned()
    problem = engine.view(track, learned.variables).problem
    return Learned(learned.variables, Track(track.layout, engine.method.merging.seeded(track.state, problem)))


def unpinned(engine: Engine, track: Track) -> Track:
    if track.state is None:
        return track
    return replace(track, state=engine.method.merging.released(track.state))
