"""From what a regression has learned to its snapshot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._clock import Clock, iso
from streaminfer.estimators import _knots
from streaminfer.estimators._blocks import MethodFeeder
from streaminfer.estimators._counting import kind_of_weights, trials_findings, weight_findings
from streaminfer.estimators._design import RegressionDesign, residuals_in
from streaminfer.estimators._experiment import Experiment
from streaminfer.estimators._population import LearnedRows
from streaminfer.estimators._references import with_rare_references, with_reference_label
from streaminfer.estimators._state import RegressionState
from streaminfer.families._base import Family
from streaminfer.features._covariates import Covariates
from streaminfer.features._findings import variable_findings
from streaminfer.features._labels import outcomes
from streaminfer.features._layout import Layout, reported_columns
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.features._variables import Variables, level_of
from streaminfer.inference._fit import Finding
from streaminfer.inference._naming import make_snapshot
from streaminfer.inference._pivots import check_look
from streaminfer.inference._snapshot import Snapshot, with_effects
from streaminfer.inference._statistics._statistics import Statistics, statistics_of
from streaminfer.inference._statistics._targets import Targets


def snapshot_of(
    feeder: MethodFeeder,
    learned: RegressionState,
    staged: Sequence[Rows],
    method: str,
    level: float,
    anytime: bool | int,
    knots_fixed: bool = True,
) -> Snapshot:
    check_look(level, anytime)
    schema, variables, loss = feeder.schema, learned.variables, feeder.setup.loss
    assert isinstance(loss, Family)
    skipped = learned.skipped
    n = learned.track.n + sum(map(len, staged))
    terms: tuple[str, ...] = ()
    fit, design, transform = None, None, np.zeros((0, 0))
    sampled, weighted = None, feeder.setup.half_life is not None
    findings = list(variable_findings(schema, variables, n))
    inputs = feeder.inputs(learned.track, variables, staged) if n else None
    clock = inputs.clock if inputs and inputs.clock else Clock()
    if feeder.setup.timed:
        findings += [Finding(*found) for found in clock.findings]
    if inputs and inputs.layout.classes == 1:
        findings.append(Finding("no-data", f"Every row so far has the label {variables.classes[0]!r}."))
    elif inputs and inputs.layout.width:
        fit = feeder.algorithm.fit(inputs.state, inputs.tail, inputs.problem)
        if not feeder.setup.clusters:
            findings += trials_findings(fit, inputs.problem.family)
        references = schema.references(inputs.layout, variables)
        sampled = residuals_in(fit, weighted) if feeder.algorithm.samples_rows else None
        fit = with_rare_references(fit, inputs.terms, references, inputs.problem)
        if count := inputs.layout.classes:
            labels = [level_of(variables.classes[code]) for code in schema.class_order(variables, count)]
            fit = with_reference_label(fit, schema.labels_name, labels, len(inputs.terms))
        terms, transform = inputs.terms, inputs.problem.transform
        if feeder.constraints is not None:
            findings += feeder.constraints.findings(terms, references)
    elif skipped and not n:
        findings.append(Finding("no-data", f"No row has been learned: all {skipped:,} so far were skipped."))
    if learned.drift and fit and all(finding.code != "drift" for finding in fit.findings):
        findings.append(Finding("drift", learned.drift))
    if learned.rejected:
        findings.append(
            Finding(
                "malformed", f"Malformed rows skipped: {learned.rejected:,}. The first: {learned.rejection}"
            )
        )
    formula, experiment = schema.formula(variables), feeder.experiment or Experiment()
    track = (
        feeder.counted(learned.track, variables, inputs, fit.estimate if fit else None)
        if inputs
        else learned.track
    )
    splines = _knots.described(variables, track, knots_fixed)
    if fit:
        design = RegressionDesign(
            schema,
            variables,
            track.layout,
            loss.at(float(fit.estimate[-1])) if loss.joint and loss.joint.dispersion else loss,
            fit.estimate,
            fit.effects,
            (learned.copies or n) if fit.effective_n is None else fit.effective_n,
            track.covariates or Covariates(),
            weighted,
            sampled,
            {name: (found.lowest, found.highest) for name, found in splines.items()},
        )
        findings += _knots.spline_findings(schema, variables, track, fit)
    statistics, categories = Statistics(), {}
    if fit and inputs:
        categories = _categories(schema, variables, inputs.layout, terms)
        if fit.goodness and np.isfinite(fit.estimate).all():
            goodness, targets = fit.goodness(fit.estimate), track.targets or Targets()
            statistics = statistics_of(inputs.problem.family, goodness, targets, n, fit.effective_n)
    population = LearnedRows(
        schema, variables, track.layout, track.covariates or Covariates(), n, track.had_offsets
    )
    findings += weight_findings(kind_of_weights(learned.weights, schema, staged), schema)
    if fit and schema.has_counts:
        units = learned.copies if fit.anytime_units is None else fit.anytime_units
        fit = replace(fit, anytime_units=units, effective_n=fit.effective_n or learned.copies)
    snapshot = make_snapshot(
        fit,
        terms=terms,
        transform=transform,
        n=n - learned.surplus,
        skipped=skipped,
        level=level,
        anytime=anytime,
        method=method,
        model=loss.name,
        link=loss.link,
        variant=loss.variant,
        covariance=feeder.setup.covariance,
        formula=formula.text if formula else None,
        event=outcomes(variables.labels, schema.event)[1] if schema.two_labels else None,
        findings=findings,
        alarms=learned.alarms,
        design=design,
        has_dispersion=bool(fit and loss.joint and loss.joint.dispersion),
        splines=splines,
        time=iso(clock.now),
        clusters=feeder.setup.clusters,
        statistics=statistics,
        categories=categories,
        population=population if fit else None,
        sample_ratio=experiment.split.checked(track.arms) if experiment.split else None,
    )
    return with_effects(snapshot, experiment.lifts, experiment.contrasts, experiment.marginal)


def _categories(
    schema: Schema, variables: Variables, layout: Layout, terms: Sequence[str]
) -> dict[str, list[int]]:
    """For each category and spline, and each interaction with one, its places among the `terms`."""
    splines = {column: basis.name for basis in variables.bases for column in basis.columns}
    if not (layout.categories or splines):
        return {}
    # With many labels, each but the reference has all the terms in turn.
    own = schema.report(layout, variables)[0] if layout.classes else terms
    places = {term: range(k, len(terms), len(own)) for k, term in enumerate(own)}
    found: dict[str, list[int]] = {}
    for column in reported_columns(layout.pieces, schema.ordered_levels(layout, variables)):
        piece, term = column.piece, column.piece.name(column.cell)
        if term in places and (piece.categories or not splines.keys().isdisjoint(piece.factors)):
            found.setdefault(":".join(splines.get(name, name) for name in piece.factors), []).extend(
                places[term]
            )
    return found
