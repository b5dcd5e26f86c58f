"""Splines whose knots come from the first rows: those rows wait as they are, until there are enough.

A snapshot or a prediction before then takes its knots from the rows so far, and changes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from streaminfer.errors import MergeError
from streaminfer.estimators._blocks import MethodFeeder, Progress
from streaminfer.estimators._state import RegressionState
from streaminfer.features._rows import Rows, joined
from streaminfer.features._schema import Schema
from streaminfer.features._splines import Basis, SeenRange, Spline
from streaminfer.features._variables import Variables
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._parts import SplineKnots

KNOT_ROWS = 4000
# On shuffled rows, about 2 in KNOT_ROWS lie outside.
_MANY_OUTSIDE = 0.02


def rows_wanted(schema: Schema, variables: Variables) -> int:
    """How many rows must have come before the knots are fixed; 0 once they are, or if there is no spline."""
    if variables.bases or not schema.splines:
        return 0
    return KNOT_ROWS if schema.knots_from_rows else 1


def waiting(track: Progress, parts: Sequence[Rows]) -> Progress:
    """`track`, which has only rows that wait, with a copy of `parts` after them."""
    return Progress(pending=(joined([*track.pending, *parts]),)) if parts else track


def with_knots(schema: Schema, variables: Variables, rows: Rows) -> Variables:
    """`variables` with the knots of the first of `rows`."""
    bases = (
        spline.basis(name, rows.numbers[variables.positions[name]][:KNOT_ROWS])
        for name, spline in schema.splines.items()
    )
    return replace(variables, bases=tuple(bases))


def settled(feeder: MethodFeeder, state: RegressionState, like: Variables | None = None) -> RegressionState:
    """`state` with its knots fixed now: to those of `like` if it has any, or else by the rows so far."""
    if not (rows_wanted(feeder.schema, state.variables) and state.track.n):
        return state
    (rows,), variables = state.track.pending, state.variables
    if like is not None and like.bases:
        variables = replace(variables, bases=like.bases)
    else:
        variables = with_knots(feeder.schema, variables, rows)
    return replace(state, variables=variables, track=feeder.pushed(Progress(), variables, rows))


def check_knots(
    schema: Schema, left: Variables, right: Variables, agree: Callable[[Basis, Basis], bool]
) -> None:
    """Refuse to merge two models unless their bases `agree`."""
    for mine, theirs in zip(left.bases, right.bases, strict=True):
        if not agree(mine, theirs):
            call = schema.splines[mine.name].call(tuple(f"{knot:.10g}" for knot in mine.knots))
            raise MergeError(
                f"Each model took the basis of {mine.name} from its own first rows, so their terms differ. "
                f"Give the knots and both bounds in the formula, as in {call}."
            )


def described(variables: Variables, track: Progress, fixed: bool) -> dict[str, SplineKnots]:
    """`track` has counted every row."""
    return {
        basis.name: SplineKnots(
            basis.knots[1:-1], basis.knots[0], basis.knots[-1], fixed, seen.outside, seen.lowest, seen.highest
        )
        for basis, seen in zip(variables.bases, track.ranges, strict=False)
    }


def spline_findings(schema: Schema, variables: Variables, track: Progress, fit: Fit) -> Iterator[Finding]:
    """`track` has counted every row."""
    for basis, seen in zip(variables.bases, track.ranges, strict=False):
        name, spline = basis.name, schema.splines[basis.name]
        if seen.outside:
            how = "as a straight line" if basis.natural else "as its outermost piece"
            message = (
                f"{name}: {seen.outside:,} of {track.n:,} rows lie outside the range of the knots, which is "
                f"{basis.knots[0]:.7g} to {basis.knots[-1]:.7g}; the rows' is {seen.lowest:.7g} to "
                f"{seen.highest:.7g}. They are learned, and the curve goes on there {how}."
            )
            if spline.needs_rows and seen.outside > _MANY_OUTSIDE * track.n:
                message += (
                    " The first rows were unlike the rest, as in sorted data, so the curve may miss the "
                    "shape of the later ones, whatever its intervals say. "
                    f"Fit again with {_over_all_rows(spline, variables.positions[name], track, seen)}."
                )
            yield Finding("outside-knots", message)
        if spline.spans_constant and fit.null is not None and fit.null.size and track.layout.constant == 0:
            cure = "add constraints='center'" if basis.natural else "leave out include_intercept"
            yield Finding(
                "spline-constant",
                f"{name} holds a constant of its own, so its terms cannot be told from the intercept. The "
                f"curve and the predictions are not affected. For terms that are identified, {cure}.",
            )


def _over_all_rows(spline: Spline, place: int, track: Progress, seen: SeenRange) -> str:
    """The call with knots at the quantiles of the model's sample of its rows."""
    assert track.covariates is not None
    values = np.array([seen.lowest, seen.highest])
    values = np.concatenate([values, *(rows.numbers[place] for rows in track.covariates.parts)])
    knots = replace(spline, lower_bound=None, upper_bound=None).basis("", values).knots
    gaps = np.diff(knots)
    digits = 2 - math.floor(math.log10(gaps[gaps > 0].min()))
    scale = 10.0**digits
    ends = math.floor(knots[0] * scale) / scale, math.ceil(knots[-1] * scale) / scale
    return spline.call(tuple(f"{round(knot, digits):.15g}" for knot in (ends[0], *knots[1:-1], ends[1])))
