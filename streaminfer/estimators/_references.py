"""Warnings whose cause is a reference level, which has no term of its own to be named by."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streaminfer.inference._fit import Finding, Fit
from streaminfer.methods._base import Problem

_FEW = 20


def with_rare_references(fit: Fit, terms: Sequence[str], references: Sequence[str], problem: Problem) -> Fit:
    """`fit` without its sample, and with a rare reference level named in the warnings that it brings about.

    `references` are the terms that the reference levels would have, such as `g[T.a]`.
    """
    findings = list(fit.findings)
    for i, finding in enumerate(findings):
        if finding.code in ("sparse", "separation") and finding.terms:
            causes = "".join(_causes(finding, fit, terms, references, problem))
            findings[i] = replace(finding, message=finding.message + causes)
    return replace(fit, findings=tuple(findings), sample=None)


def with_reference_label(fit: Fit, target: str, labels: Sequence[str], width: int) -> Fit:
    """`fit` with the first of a multinomial's `labels` named in the warnings that all the others share.

    `width` is the number of reported terms.
    """
    findings, others = list(fit.findings), len(labels) - 1
    for i, finding in enumerate(findings):
        if finding.code in ("sparse", "separation") and others > 1:
            named = np.isin(np.arange(width), finding.terms).reshape(others, -1)
            if named[:, 0].all():
                hint = (
                    f" Every label is measured from {labels[0]!r}. If that one is rare or set apart, choose "
                    f"another: reference={{{target!r}: {labels[1]!r}}} (--reference {target}={labels[1]})."
                )
                findings[i] = replace(finding, message=finding.message + hint)
    return replace(fit, findings=tuple(findings))


def _causes(
    finding: Finding, fit: Fit, terms: Sequence[str], references: Sequence[str], problem: Problem
) -> Iterator[str]:
    if fit.sample is None or "Intercept" not in terms:
        return
    rows, stands_for = fit.sample
    for reference in references:
        name, _, level = reference[:-1].partition("[T.")
        own = np.array([term.startswith(f"{name}[T.") and "]:" not in term for term in terms])
        if not own[list(finding.terms)].any():
            continue
        # The intercept's column less those of the other levels is one on the reference level's rows.
        marker = np.linalg.solve(problem.transform, (np.array(terms) == "Intercept") - 1.0 * own)
        counts = stands_for * (np.abs(rows.x @ marker) > 0.5) * (rows.weights > 0)
        size, events = round(counts.sum()), round(counts @ rows.y)
        if problem.family.two_labels:
            events = min(events, size - events)
        if finding.code == "separation":
            lack = "the same outcome in every row" if size and not events else None
        elif 0 < size < _FEW:
            lack = f"only {size} row{'s' * (size > 1)}"
        else:
            lack = "few events" if size and problem.family.counts and events < _FEW / 2 else None
        if lack:
            yield (
                f" The terms of {name} are measured from its reference level {level!r}, which has {lack}: "
                "choose another, as in C(column, reference='level')."
            )
