"""From a method's fit, in working columns, to the snapshot that names its terms."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._text import listing
from streaminfer.covariance._base import Covariance
from streaminfer.errors import ConfigurationError
from streaminfer.families._links import Link
from streaminfer.inference._accuracy import inexact_findings
from streaminfer.inference._combinations import combine
from streaminfer.inference._diagnostics import finding
from streaminfer.inference._effects._averaging import Population
from streaminfer.inference._effects._sample_ratio import SampleRatio, sample_ratio_findings
from streaminfer.inference._fit import Alarm, ConstraintFit, Finding, Fit
from streaminfer.inference._instruments import anderson_rubin
from streaminfer.inference._inversion import inverted, lacks_an_end
from streaminfer.inference._parts import (
    ConstraintResult,
    ModelWarning,
    SplineKnots,
)
from streaminfer.inference._pivots import Anytime, Pivot, check_look, intervals, pivot_named
from streaminfer.inference._predicting._design import Design
from streaminfer.inference._snapshot import Snapshot
from streaminfer.inference._statistics._statistics import Statistics
from streaminfer.inference._table import COLUMNS


def make_snapshot(
    fit: Fit | None,
    *,
    terms: tuple[str, ...],
    transform: Array,
    n: int,
    skipped: int,
    level: float,
    anytime: bool | int,
    method: str,
    model: str,
    link: Link,
    covariance: type[Covariance],
    formula: str | None = None,
    event: object = None,
    findings: Sequence[Finding] = (),
    alarms: Sequence[Alarm] = (),
    design: Design | None = None,
    clusters: Sequence[str] = (),
    statistics: Statistics | None = None,
    categories: Mapping[str, Sequence[int]] | None = None,
    population: Population | None = None,
    sample_ratio: SampleRatio | None = None,
    time: str | None = None,
    has_dispersion: bool = False,
    variant: str | None = None,
    splines: Mapping[str, SplineKnots] | None = None,
) -> Snapshot:
    """Name a method's `fit` (None before any row). Nobody may change `fit` or `transform` afterwards."""
    level, tuned_for = check_look(level, anytime)
    if fit is None:
        fit = Fit(np.full(len(terms), np.nan), None, running_mean=True)
        findings = findings or [Finding("no-data", "No row has been learned yet.")]
    pivot = pivot_named(fit.pivot, fit.degrees_of_freedom, hotelling=covariance.allows_dependence)
    if tuned_for is not None:
        if not fit.running_mean or covariance.from_iterates:
            raise ConfigurationError(
                "Anytime intervals hold only for an estimate that behaves as a running mean, with a "
                "consistent standard error: not for a last iterate, nor with forgetting (half_life) or "
                f"random scaling. This model uses {method} with the {covariance.name} covariance."
            )
        if fit.anytime_covariance is not None and fit.covariance is not None:
            if (guarded := fit.anytime_covariance(fit.covariance)) is None:
                fit = dataclasses.replace(fit, unbounded=tuple(range(len(terms))))
            else:
                fit = dataclasses.replace(fit, covariance=guarded, own_share=None)
        units = n if fit.anytime_units is None else fit.anytime_units
        pivot = Anytime(units, tuned_for, len(terms), fit.degrees_of_freedom if fit.pivot == "t" else None)

    fit, solved = dataclasses.replace(fit, anytime_covariance=None, goodness=None), fit.constraints
    columns = _columns(fit, transform, pivot, level)
    findings = [*inexact_findings(fit, columns["std_error"]), *findings, *sample_ratio_findings(sample_ratio)]
    if fit.inversion is not None and np.isfinite(pivot.critical_value(level)):
        findings = [*finding("unbounded", fit.inversion.why_unbounded, lacks_an_end(columns)), *findings]
    return Snapshot(
        **columns,
        **_panel(fit, terms, transform, pivot, level),
        terms=tuple(terms),
        n=int(n),
        skipped=int(skipped),
        time=time,
        _splines=tuple((splines or {}).items()),
        effective_n=float(n if fit.effective_n is None else fit.effective_n),
        _clusters=tuple((fit.clusters or dict.fromkeys(clusters, 0)).items()),
        level=level,
        anytime=tuned_for is not None,
        anytime_rows=tuned_for,
        model=model,
        formula=formula,
        method=method,
        covariance_kind=covariance.name,
        event=event,
        variant=variant,
        warnings=tuple(_warning(finding, terms) for finding in (*fit.findings, *findings)),
        alarms=tuple(alarms),
        constraints=() if solved is None else _constraints(solved, pivot, level),
        fixed=np.zeros(len(terms), dtype=bool) if solved is None else np.array(solved.fixed, dtype=bool),
        feasibility=None if solved is None else float(solved.feasibility),
        stationarity=None if solved is None else float(solved.stationarity),
        _fit=fit,
        _transform=transform,
        _pivot=pivot,
        _link=link,
        _design=design,
        _has_dispersion=has_dispersion,
        statistics=Statistics() if statistics is None else statistics,
        _categories=tuple((categories or {}).items()),
        _population=population,
        sample_ratio=sample_ratio,
    )


def _columns(fit: Fit, transform: Array, pivot: Pivot, level: float) -> dict[str, Array]:
    estimate, std_error = combine(fit, transform)
    if fit.own_share is not None:
        std_error *= np.sqrt(fit.own_share)
    for k in fit.unbounded:
        std_error[k] = np.nan if np.isnan(estimate[k]) else np.inf
    if fit.constraints is None:
        return inverted(intervals(estimate, std_error, pivot, level), transform, fit.inversion, pivot, level)
    least, most = fit.constraints.limits or (-np.inf, np.inf)
    std_error[(fit.constraints.fixed | (least == most)) & ~np.isnan(std_error)] = 0.0
    columns = intervals(np.clip(estimate, least, most), std_error, pivot, level)
    columns = inverted(columns, transform, fit.inversion, pivot, level)
    columns["p_value"][std_error == 0] = np.nan
    return columns | {side: np.clip(columns[side], least, most) for side in ("lower", "upper")}


def _panel(fit: Fit, terms: Sequence[str], transform: Array, pivot: Pivot, level: float) -> dict[str, Any]:
    found: dict[str, Any] = {"_absorbed": tuple(fit.effects.counts.items()) if fit.effects else ()}
    if (form := fit.reduced_form) is not None:
        names = [terms[k] for k in form.terms]
        found["_first_stage"] = tuple(zip(names, form.first_stages(pivot), strict=True))
        if len(names) == 1:
            estimate = combine(fit, transform[list(form.terms)])[0].item()
            found["_anderson_rubin"] = anderson_rubin(form, names[0], estimate, pivot, level)
    return found


def _constraints(solved: ConstraintFit, pivot: Pivot, level: float) -> tuple[ConstraintResult, ...]:
    columns = intervals(solved.multipliers, solved.std_errors, pivot, level)
    values = (columns[column].tolist() for column in COLUMNS)
    return tuple(map(ConstraintResult, solved.labels, map(bool, solved.active), *values))


def _warning(finding: Finding, terms: tuple[str, ...]) -> ModelWarning:
    names = tuple(terms[k] for k in finding.terms)
    return ModelWarning(
        finding.code, f"{listing(names)}: {finding.message}" if names else finding.message, names
    )
