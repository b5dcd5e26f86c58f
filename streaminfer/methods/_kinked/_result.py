"""From the estimate to a fit: the sandwich, the intervals of a tail, and the error that the draws left."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.covariance._base import Covariance, Solved
from streaminfer.covariance._remainders import Remainders
from streaminfer.covariance._sample import Sample
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._inversion import Inversion
from streaminfer.inference._rank import estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._forgetting import effective_rows
from streaminfer.methods._kinked import _tails, _warnings
from streaminfer.methods._kinked._check import Check
from streaminfer.methods._kinked._huber import HuberKink
from streaminfer.methods._kinked._kink import Kink, Solution
from streaminfer.methods._kinked._lines import LineInversion
from streaminfer.methods._kinked._program import Program
from streaminfer.methods._kinked._state import KinkedState, Precision
from streaminfer.methods._kinked._update import solved
from streaminfer.methods._newton._sandwich import guarded

# The gap to the batch fit is reported as this many standard deviations of the draws' error.
_GAP_DEVIATIONS = 3.0
# No order statistic bounds a 95% interval unless about this many rows are expected beyond the quantile.
_FEWEST_BEYOND = 3.7
_FEW_BEYOND = 20
_LOPSIDED = (
    "few rows lie beyond the quantile, so these terms' standard errors are rough. Their intervals allow for "
    "that, and are lopsided."
)
_NARROW = "few rows lie beyond the quantile, so these terms' intervals may be too narrow."
_NO_SCALE = (
    "Over half of the targets lie exactly on the fit, so Huber's scale is zero and no interval can be given. "
    "The estimate is the median's: quantile regression has intervals for it, and a linear one for the mean."
)


def fit(kink: Kink, state: KinkedState, tail: Block, problem: Problem) -> Fit:
    solution = solved(kink, state, tail, problem)
    state, setup, transform = solution.state, problem.setup, problem.transform
    rank, precision = solution.rank, state.precision
    effective = effective_rows(state.n, problem)
    answer = Fit(state.theta, np.zeros_like(state.design), rank.null, rank.scale)
    if precision is not None and rank.basis.size:
        answer = _with_covariance(kink, solution, precision, answer, problem)
    answer = _warnings.with_lost_terms(answer, state, transform)
    if not solution.converged:
        unsettled = Finding("not-converged", "The solver did not settle, so no interval can be given.")
        answer = replace(
            answer, unbounded=tuple(range(problem.width)), findings=(*answer.findings, unsettled)
        )
    return replace(
        answer,
        sample=(state.sample.rows, state.sample.stands_for),
        running_mean=setup.half_life is None,
        anytime_units=state.n - state.weightless,
        effective_n=None if setup.half_life is None else effective,
    )


def _with_covariance(
    kink: Kink, solution: Solution, precision: Precision, answer: Fit, problem: Problem
) -> Fit:
    state, transform, hessian = solution.state, problem.transform, precision.hessian
    inverse, plain, doubt = solution.inverse(hessian), kink.filling(solution), kink.doubt(solution)
    second = kink.second(solution, precision, slice(None))
    accumulator, known = _accumulator(solution, hessian, plain, second, problem)
    _, filling, freedom = accumulator.result(known)
    inflation = float(np.sum(solution.inverse(plain) * filling)) / solution.rank.basis.shape[1]
    if problem.constraints is None:
        answer = replace(answer, covariance=inverse @ (filling + doubt) @ inverse)
    else:
        from streaminfer.constraints._inference import constrained_fit

        count, gradient = state.weight / state.mean_weight, solution.gradient
        # The filling of a quantile is that of a right model, which constraints that bind may deny.
        noise = filling + doubt + np.outer(gradient, gradient) / count
        answer = constrained_fit(
            state.theta, hessian, noise, gradient, count, problem, null=answer.null, scale=answer.scale
        )
    if answer.covariance is None:
        return answer
    basis, terms = solution.rank.basis, estimable(transform, answer.null, answer.scale)
    if answer.constraints is not None:
        terms &= ~answer.constraints.fixed
        basis = answer.covariance @ whiten(answer.covariance).basis
        inverse = basis @ whiten(basis.T @ hessian @ basis).inverse @ basis.T

    directions = transform @ inverse
    # The gap is in the least of the standard errors that one might use. Sorted rows inflate those that allow
    # for dependence, which must not hide it.
    variances = np.minimum(checks.variances(directions, filling), checks.variances(directions, plain))
    if not isinstance(kink, Check) and problem.constraints is None:
        variances = np.minimum(variances, _under_even_noise(solution, second, transform))
    gap = _GAP_DEVIATIONS * np.sqrt(
        np.abs(checks.variances(directions, doubt)) / np.maximum(variances, 1e-300)
    )
    findings, unbounded = _warnings.review(solution, directions, plain, inflation, terms, problem)
    perfect = any(found.code == "perfect-fit" for found in findings)
    if perfect or not isinstance(kink, Check):
        # A quantile's filling does not rest on the residuals seen so far, and needs no guard.
        answer = replace(answer, anytime_covariance=partial(guarded, accumulator, known, perfect))
    if (
        not perfect
        and (terms & ~unbounded).any()
        and isinstance(kink, HuberKink)
        and kink.has_no_scale(solution)
    ):
        findings, unbounded = [Finding("ties", _NO_SCALE)], terms
        if problem.constraints is None:
            answer = replace(answer, estimate=kink.through_ties(solution))
    if freedom is not None and freedom < 1:
        unbounded = terms
    answer = replace(
        answer,
        unbounded=tuple(np.flatnonzero(unbounded).tolist()),
        pivot="normal" if freedom is None else "t",
        degrees_of_freedom=None if freedom is None else max(freedom, 1.0),
        findings=(*answer.findings, *findings),
        batch_gap=np.where(terms, np.inf if solution.sample_only else gap, 0.0),
    )
    if not isinstance(kink, Check) or not basis.size:
        return answer
    program = kink.program(solution, None)
    axes = _tails.Directions.of(
        program, state.sample.rows.weights, basis, hessian, filling + doubt, state.design
    )
    return _with_tails(answer, solution, program, axes, terms & ~unbounded, problem, perfect)


def _under_even_noise(solution: Solution, second: Array, transform: Array) -> Array:
    """The terms' variances if all rows had the same noise, as statsmodels' `RLM` assumes."""
    state = solution.state
    square, inside = (float(state.sample.mass @ each) / state.weight for each in (solution.first**2, second))
    scale = square * (state.mean_weight / max(inside, 1e-6)) ** 2
    return scale * checks.variances(transform, solution.inverse(state.design))


def _accumulator(
    solution: Solution, hessian: Array, plain: Array, second: Array, problem: Problem
) -> tuple[Covariance, Solved]:
    """The covariance that the model asks for, and what it needs to know of the estimate."""
    state, kind = solution.state, problem.setup.covariance
    sample, basis = state.sample, solution.rank.basis
    accumulator = next((kept for kept in (state.covariance, state.batches) if isinstance(kept, kind)), None)
    return accumulator or kind(), (
        Solved(
            problem.family,
            effective_rows(state.n, problem) * (1 - state.weightless / state.n),
            state.theta,
            hessian,
            basis @ whiten(basis.T @ hessian @ basis).basis,
            plain,
            sample=Sample(
                sample.rows.x, sample.rows.weights, solution.first, second, sample.stands_for, sample.rows.y
            ),
            transform=problem.transform,
            remainders=_remainders(solution) if kind.clustered else None,
        )
    )


def _remainders(solution: Solution) -> Remainders:
    """How far each kept row's score is from what the covariance was told, at the estimate of its time."""
    sample = solution.state.sample
    told = sample.lines[:, 0] + sample.lines[:, 1] * (sample.rows.x @ solution.state.theta)
    return Remainders(sample.rows, sample.rows.weights * (solution.first - told), sample.stands_for)


def _with_tails(
    answer: Fit,
    solution: Solution,
    program: Program,
    axes: _tails.Directions,
    terms: Array,
    problem: Problem,
    perfect: bool,
) -> Fit:
    """A quantile fit with the score test's intervals, or else with warnings where it needed them."""
    assert answer.covariance is not None
    shares = (problem.transform @ axes.moves) ** 2
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    few, ties = (
        terms & (shares @ (_FEW_BEYOND / axes.beyond) > 1),
        [] if perfect else _warnings.ties(solution),
    )
    if not (perfect or problem.setup.covariance.from_iterates):
        inversion: Inversion
        if len(axes.beyond) <= _tails.MOST_TERMS:
            inversion = _tails.ScoreInversion.of(program, solution.first, axes, answer.covariance, bool(ties))
        else:
            inversion = LineInversion(program, solution.first, axes)
            few |= terms & (shares @ axes.crowding > 1 / _FEWEST_BEYOND)
        return replace(
            answer,
            inversion=inversion,
            findings=(*answer.findings, *checks.finding("sparse", _LOPSIDED, few), *ties),
        )
    lost = terms & (shares @ (axes.beyond < _FEWEST_BEYOND) > 0.25)
    findings = checks.finding("unbounded", _tails.UNBOUNDED, lost) + checks.finding(
        "sparse", _NARROW, few & ~lost
    )
    return replace(
        answer,
        unbounded=tuple(sorted({*answer.unbounded, *np.flatnonzero(lost).tolist()})),
        findings=(*answer.findings, *findings, *ties),
    )
