"""From what a monitor has learned to its snapshot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streaminfer._clock import iso
from streaminfer._text import listing
from streaminfer._watching._curve import calibration_curve
from streaminfer._watching._features import feature_terms
from streaminfer._watching._intervals import Measured
from streaminfer._watching._moved import moves
from streaminfer._watching._plan import CLASSIFICATION, REGRESSION, Plan
from streaminfer._watching._results import Results
from streaminfer._watching._sample import pooled
from streaminfer._watching._seen import Seen
from streaminfer._watching._state import MonitorState, closed
from streaminfer._watching._waiting import LABEL, PREDICTION
from streaminfer.errors import ConfigurationError
from streaminfer.families._links import IDENTITY
from streaminfer.inference._fit import Finding
from streaminfer.inference._monitor_snapshot import LabelCounts, MonitorSnapshot, Move
from streaminfer.inference._naming import make_snapshot
from streaminfer.inference._parts import ModelWarning
from streaminfer.inference._pivots import Normal, check_look
from streaminfer.inference._snapshot import Snapshot, pivot_of
from streaminfer.inference._table import COLUMNS, Table, table_fields


def snapshot_of(plan: Plan, state: MonitorState, level: float, anytime: bool | int) -> MonitorSnapshot:
    level, tuned_for = check_look(level, anytime)
    if tuned_for and plan.setup.half_life is not None:
        raise ConfigurationError("Anytime intervals need a running mean, so they cannot go with half_life.")
    state = closed(plan, state)
    seen, scored, counts = state.seen, state.scored.sums, _counts(state)
    results = Results(scored, plan) if scored.sums.worth else None
    measured = results.measured(bool(tuned_for)) if results else None
    features, moved = _features(plan, state, level, anytime)
    unlabelled = 0 if plan.id else counts.predictions - counts.scored
    snapshot = _snapshot(
        measured,
        plan,
        level,
        anytime,
        n=counts.scored,
        skipped=state.skipped + unlabelled,
        formula=f"{plan.label} ~ {' vs '.join(plan.predictions)}",
        event=seen.event(plan) if seen.classifies and results else None,
        findings=[*_findings(plan, state, counts, moved), *_doubts_of_event(plan, seen, measured)],
        alarms=state.alarms,
        time=iso(state.clock.now),
    )
    curves = []
    if results and measured:
        reach = Normal().critical_value(level) * results.dependence(measured) ** 0.5
        curves = [(name, calibration_curve(scored, k, reach)) for k, name in enumerate(plan.predictions)]
    own = {"features": features, "moved": moved, "labels": counts, "_calibration": tuple(curves)}
    own["warnings"] = (*snapshot.warnings, *features.warnings)
    return MonitorSnapshot(**vars(snapshot) | own, task=CLASSIFICATION if seen.classifies else REGRESSION)


def _snapshot(
    measured: Measured | None, plan: Plan, level: float, anytime: bool | int, **facts: Any
) -> Snapshot:
    terms, guarded = measured.terms if measured else (), bool(anytime)
    snapshot = make_snapshot(
        measured.as_fit(guarded) if measured else None,
        terms=terms,
        transform=np.eye(len(terms)),
        level=level,
        anytime=anytime,
        method="metrics",
        model="monitor",
        link=IDENTITY,
        covariance=plan.setup.covariance,
        clusters=plan.setup.clusters,
        **facts,
    )
    if measured is None:
        return snapshot
    return Snapshot(**vars(snapshot) | measured.columns(pivot_of(snapshot), level, guarded))


def _features(
    plan: Plan, state: MonitorState, level: float, anytime: bool | int
) -> tuple[Table, tuple[Move, ...]]:
    if not state.features.sums.sums.worth:
        return Table(**table_fields([], level)), ()
    sums, terms = state.features.sums.widened(state.seen), feature_terms(plan, state.seen)
    found = _snapshot(
        sums.measured(terms, plan, bool(anytime)), plan, level, anytime, n=state.predictions, skipped=0
    )
    moved = moves(sums, terms, state.predictions, plan.min_change)
    # A move looks like dependence to the batches, and has a warning of its own.
    warnings: tuple[ModelWarning, ...] = tuple(
        warning
        for warning in found.warnings
        if warning.terms and not (moved and warning.code == "dependence")
    )
    columns = {column: getattr(found, column) for column in COLUMNS}
    return Table(**columns, terms=found.terms, level=level, warnings=warnings, _heading=("Features",)), moved


def _longest_wait(plan: Plan) -> str:
    if plan.max_wait is None:
        return ""
    unit = "seconds" if plan.timed_wait else "rows, counting those of labels"
    return f", for {plan.max_wait:,.10g} {unit} (max_wait, --max-wait)"


def _counts(state: MonitorState) -> LabelCounts:
    waiting = state.waiting
    return LabelCounts(
        state.predictions,
        state.scored.n,
        waiting.count(PREDICTION),
        waiting.count(LABEL),
        waiting.expired_predictions,
        waiting.expired_labels,
        waiting.repeated,
    )


def _doubts_of_event(plan: Plan, seen: Seen, measured: Measured | None) -> Iterator[Finding]:
    """Labels such as "fraud" and "ok" do not say which of them the predictions are of."""
    if plan.event is not None or measured is None or not seen.classifies:
        return
    event, labels = seen.event(plan), [label for label in seen.labels if label is not None]
    auc = measured.terms.index("auc")
    if event is None:
        doubt = f"The only label so far, {labels[0]!r}, is taken not to be the event."
    elif event != 1 and measured.estimate[auc] < 0.5 - measured.variance[auc] ** 0.5:
        doubt = (
            f"{event!r} is taken as the event because it sorts last, but its rows get the lower predictions."
        )
    else:
        return
    yield Finding("event", f"{doubt} Name the label whose probability is predicted with event= (--event).")


def _findings(
    plan: Plan, state: MonitorState, counts: LabelCounts, moved: Sequence[Move]
) -> Iterator[Finding]:
    scored, lacking = state.scored.sums, counts.predictions - counts.scored
    if not scored.sums.worth:
        message = f"No prediction has had its label in {plan.label!r} yet, so there are no metrics."
        yield Finding("no-data", message if state.stepped else "No row has been learned yet.")
    elif lacking:
        yield Finding(
            "unlabelled",
            f"Predictions without a label: {lacking:,} of {counts.predictions:,}. The metrics are those of "
            "the rest, and labels that come quickly, or at all, may not be typical of all.",
        )
    if counts.expired_predictions or counts.expired_labels:
        yield Finding(
            "expired",
            f"Dropped while they waited for their other half: {counts.expired_predictions:,} predictions and "
            f"{counts.expired_labels:,} labels. At most {plan.max_waiting:,} of each wait (max_waiting, "
            f"--max-waiting){_longest_wait(plan)}.",
        )
    if counts.repeated:
        yield Finding(
            "repeated-ids",
            f"Rows left out because their id in {plan.id!r} had come before: {counts.repeated:,}. An id's "
            "first prediction and first label count.",
        )
    if state.waiting.doubled:
        yield Finding(
            "repeated-ids",
            f"Ids in {plan.id!r} that two merged shards had both scored, and so count twice: at least "
            f"{state.waiting.doubled:,}. Split the rows by id, or read them in one stream.",
        )
    if moved:
        names = list(dict.fromkeys(move.feature for move in moved))
        yield Finding("moved", f"Features that have moved: {listing(names)}.")
    guessed = plan.task is None and not state.seen.classifies and scored.sums.worth >= 20
    if guessed and set(pooled(scored.samples)[2].tolist()) == {0.0, 1.0}:
        yield Finding(
            "task",
            f"{plan.label} holds only 0 and 1, but a prediction outside 0 to 1 came early, so these are a "
            "regressor's metrics. For a classifier's, give probabilities and set task= (--task).",
        )
    if plan.setup.timed or plan.timed_wait:
        yield from (Finding(*found) for found in state.clock.findings)
    if state.rejected:
        yield Finding(
            "malformed", f"Malformed rows skipped: {state.rejected:,}. The first: {state.rejection}"
        )
