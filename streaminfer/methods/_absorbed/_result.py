"""From the moments to a fit: the estimate, its covariance, and every reason to doubt it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._base import Solved, term_directions
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._absorbed import Effects
from streaminfer.inference._cluster_checks import with_clusters
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._instruments import MOST_BIAS, WEAK_BELOW, ReducedForm
from streaminfer.inference._rank import estimable, whiten
from streaminfer.methods._absorbed._goodness import goodness_of
from streaminfer.methods._absorbed._moments import ClassicalMoments, ClusteredMoments, Moments
from streaminfer.methods._absorbed._two_stage import TwoStage, reduced_form, two_stage
from streaminfer.methods._base import Problem

_EXACT = 1e-14
_MANY = 10
_ABSORBED = "the absorbed effects take up all the variation in these terms, so they have no estimate."
_UNINSTRUMENTED = (
    "the instruments cannot identify these terms. Each endogenous term needs an instrument of its own, which "
    "the other terms and the absorbed effects do not account for."
)


def prediction(moments: Moments, problem: Problem) -> tuple[Array, Effects | None]:
    solved = two_stage(moments.gram, moments.target, problem)
    return _estimate(moments, solved, problem), _effects(moments, solved)


def fit(moments: Moments, problem: Problem) -> Fit:
    if not moments.gram[1:].any():
        nothing = Finding("no-data", "Every row so far has zero weight, or only zeros.")
        return Fit(np.full(problem.width, np.nan), None, running_mean=True, findings=(nothing,))
    solved = two_stage(moments.gram, moments.target, problem)
    back, whitening = _uncentring(moments, problem) @ solved.span[1:], solved.whitening
    scale = _scale(moments, problem)
    answer = Fit(_estimate(moments, solved, problem), None, back @ whitening.null, scale, running_mean=True)
    known = estimable(problem.transform, answer.null, scale)
    answer = replace(answer, findings=tuple(_lost_terms(moments, solved, known, scale, problem)))
    answer = _with_covariance(answer, moments, solved, back, known, problem)
    answer = replace(
        answer, effects=_effects(moments, solved), goodness=lambda _: goodness_of(moments, solved, problem)
    )
    if moments.within is not None and not moments.within.converged:
        stuck = Finding("not-converged", "The absorbed effects did not settle, so no interval can be given.")
        answer = replace(answer, unbounded=_marked(known), findings=(*answer.findings, stuck))
    return _with_first_stage(answer, moments, solved, known, problem) if problem.endogenous else answer


def _with_covariance(
    answer: Fit, moments: Moments, solved: TwoStage, back: Array, known: Array, problem: Problem
) -> Fit:
    fitted, residual, gram = solved.fitted, solved.residual, moments.gram
    hessian, parameters = fitted.T @ gram @ fitted, solved.whitening.basis.shape[1]
    absorbs = moments.within is not None and bool(moments.within.panel.absorbed)
    basis = solved.whitening.basis
    if absorbs:
        # The constant is no term, and must not take part in the repair of a two-way covariance.
        basis = np.pad(whiten(hessian[1:, 1:]).basis, ((1, 0), (0, 0)))
    noise, freedom = float(residual @ gram @ residual), moments.degrees_of_freedom(parameters)
    exact = noise <= _EXACT * gram[0, 0] + _EXACT**1.5 * (moments.target @ moments.raw @ moments.target)
    independent = hessian * max(noise, 0.0) / max(moments.rows - parameters - moments.absorbed, 1)
    at = Solved(
        problem.family,
        moments.rows,
        solved.coefficients,
        hessian,
        basis,
        independent,
        transform=problem.transform @ back,
    )
    clustered = moments.result(fitted, residual, at) if isinstance(moments, ClusteredMoments) else None
    if clustered is None:
        filling = moments.covariance(fitted, residual[:, None], parameters)
    else:
        filling = clustered.sandwich.filling.copy()
        if absorbs:
            filling[0, 0] = max(filling[0, 0], independent[0, 0] if len(clustered.spreads) > 1 else 0.0)
    bread = back @ solved.whitening.inverse

    def guarded(covariance: Array) -> Array | None:
        if exact:
            return None
        unseen = moments.unseen(fitted, basis, residual) if clustered is None else clustered.guard(at)
        return covariance + bread @ (unseen + np.zeros_like(filling)) @ bread.T

    few, alone = moments.support(fitted @ term_directions(at))
    findings = checks.support_findings(known & few & ~alone, known & alone)
    if freedom == 0 and (clustered is None or moments.rows <= parameters + moments.absorbed):
        findings = checks.finding("sparse", "no row is left over to measure the noise by.", known)
    elif exact:
        findings.append(
            Finding("perfect-fit", "Every row is fitted exactly, so the intervals measure rounding error.")
        )
    answer = replace(
        answer,
        covariance=bread @ filling @ bread.T,
        unbounded=_marked(known if freedom == 0 else known & alone),
        pivot="normal" if freedom is None else "t",
        degrees_of_freedom=None if freedom is None else max(freedom, 1.0),
        anytime_covariance=guarded,
        anytime_units=moments.rows,
        findings=(*answer.findings, *findings),
    )
    if clustered is None or moments.within is None:
        return answer
    panel = moments.within.panel
    return with_clusters(answer, clustered, [panel.columns[k] for k in panel.clusters], known)


def _with_first_stage(answer: Fit, moments: Moments, solved: TwoStage, known: Array, problem: Problem) -> Fit:
    added, slopes, left = reduced_form(moments.gram, solved, problem)
    parameters = solved.instruments.shape[1]
    covariance = np.full((slopes.size,) * 2, np.nan)
    if slopes.size and moments.degrees_of_freedom(parameters) != 0:
        covariance = moments.covariance(added, left, parameters)
    form, findings = ReducedForm(problem.endogenous, slopes, covariance), list(answer.findings)
    count, crowded = slopes.shape[1], _are_crowded(moments, slopes.shape[1])
    remedy = " The Anderson-Rubin interval holds even so." if len(form.terms) == 1 and not crowded else ""
    for k, term in enumerate(form.terms):
        if known[term] and (f := form.effective_f(k)) < WEAK_BELOW:
            message = (
                f"the instruments are weak (effective F = {f:.3g}, below {WEAK_BELOW:g}), so the estimate "
                f"may be biased and its interval too narrow.{remedy}"
            )
            findings.append(Finding("weak-instruments", message, (term,)))
        elif known[term] and count > len(form.terms) + 1 and (bias := form.bias(k)) > MOST_BIAS:
            message = (
                f"the {count} instruments fit part of the noise, which biases the estimate towards least "
                f"squares by about {bias:.1f} standard errors. Keep only the strongest of them.{remedy}"
            )
            findings.append(Finding("many-instruments", message, (term,)))
    if crowded:
        message = (
            f"The covariance of {count} instruments is rough with so few rows or clusters, so the first "
            "stage's F may be too large, and the Anderson-Rubin interval too narrow."
        )
        findings.append(Finding("many-instruments", message))
    return replace(answer, reduced_form=form, findings=tuple(findings))


def _are_crowded(moments: Moments, instruments: int) -> bool:
    """A robust Wald statistic of k hypotheses from n units is too large by about `3 k**2 / n`. Past this
    limit that is a quarter of its standard deviation, and a 5% test rejects 8%."""
    if isinstance(moments, ClassicalMoments) or instruments < _MANY:
        return False
    units = min(moments.clusters) if isinstance(moments, ClusteredMoments) else moments.rows
    return bool(units < 8 * instruments**1.5)


def _uncentring(moments: Moments, problem: Problem) -> Array:
    """From coefficients of the centred columns to those of the working columns."""
    matrix = np.eye(problem.width)
    matrix[0] -= moments.centre[1:]
    return matrix


def _estimate(moments: Moments, solved: TwoStage, problem: Problem) -> Array:
    theta = _uncentring(moments, problem) @ solved.span[1:] @ solved.coefficients
    theta[0] += moments.centre[0]
    return theta


def _effects(moments: Moments, solved: TwoStage) -> Effects | None:
    within = moments.within
    if within is None or not within.panel.absorbed or not within.total:
        return None
    columns = tuple(tuple(within.panel.columns[k] for k in effect) for effect in within.panel.absorbed)
    keys, values = zip(*within.level_effects(solved.residual), strict=True)
    return Effects(columns, keys, values)


def _scale(moments: Moments, problem: Problem) -> Array:
    """Each column's size. The constant's is too small to hide another's share of a direction."""
    left, raw = moments.gram.diagonal()[1:], moments.raw.diagonal()[1:]
    scale = np.sqrt(np.where(left > 0, left, np.where(raw > 0, raw, 1.0)))
    if moments.centre[1:].any():
        scale[0] = min(scale[0], 1 / np.abs(moments.centre[1:] / scale).max())
    return scale


def _lost_terms(
    moments: Moments, solved: TwoStage, known: Array, scale: Array, problem: Problem
) -> Iterator[Finding]:
    if known.all():
        return
    back = _uncentring(moments, problem) @ solved.span[1:]
    before, after = (
        estimable(problem.transform, back @ whiten(solved.span.T @ gram @ solved.span).null, scale)
        for gram in (moments.raw, moments.gram)
    )
    emptied = (moments.gram.diagonal()[1:] == 0) & (moments.raw.diagonal()[1:] > 0)
    absorbed = before | ~problem.transform[:, ~emptied].any(axis=1)
    yield from checks.finding("absorbed", _ABSORBED, ~known & ~after & absorbed)
    yield from checks.finding("unidentified", checks.UNIDENTIFIED, ~known & ~after & ~absorbed)
    yield from checks.finding("unidentified", _UNINSTRUMENTED, ~known & after)


def _marked(terms: Array) -> tuple[int, ...]:
    return tuple(np.flatnonzero(terms).tolist())
