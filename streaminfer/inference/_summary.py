"""A snapshot's table with its statistics and joint tests."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from streaminfer._text import listing
from streaminfer.inference._parts import ModelWarning, WaldTest
from streaminfer.inference._render import Page, number, probability
from streaminfer.inference._statistics._statistics import Statistics

_LABELS = {
    "r2": "R-squared",
    "adj_r2": "adjusted R-squared",
    "within_r2": "within R-squared",
    "pseudo_r2": "pseudo R-squared",
    "rmse": "RMSE",
    "deviance": "deviance",
    "log_likelihood": "log likelihood",
    "aic": "AIC",
    "bic": "BIC",
}


class Summary(str):
    """What `Snapshot.summary` returns: text that shows as tables in a terminal and in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summary_of(
    page: Page, statistics: Statistics, tests: Mapping[str, WaldTest], warnings: Sequence[ModelWarning]
) -> Summary:
    """`page`, with the further tables after its own and before its notes."""
    tables, notes = list(page.tables), []
    if tests:
        rows = [[name, _amount(t.statistic), str(t.df), probability(t.p_value)] for name, t in tests.items()]
        tables.append([["joint test", "chi-square", "df", "p-value"], *rows])
        few = {term for warning in warnings if warning.code == "sparse" for term in warning.terms}
        if doubtful := [name for name, test in tests.items() if few.intersection(test.hypotheses)]:
            notes.append(
                f"The joint test of {listing(doubtful)} has sparse terms, and may reject too readily."
            )
    errors = statistics.approximate
    if rows := [
        [label, _shown(name, statistics[name]) + (f" +/- {errors[name]:.2g}" if name in errors else "")]
        for name, label in _LABELS.items()
        if name in statistics
    ]:
        tables.append([["statistic", "value"], *rows])
    if errors.keys() & _LABELS:
        notes.append("+/- is how far one pass may be from the batch fit. Further passes close the gap.")
    reasons = statistics.left_out
    for reason in dict.fromkeys(reasons.values()):
        if names := [label for name, label in _LABELS.items() if reasons.get(name) == reason]:
            notes.append(f"Left out: {', '.join(names)}; {reason}.")
    whole = Page(page.heading, tables, [*notes, *page.notes])
    summary = Summary(whole.text())
    summary._html = whole.html()
    return summary


def _shown(name: str, value: float) -> str:
    return number(value) if name.endswith(("r2", "rmse")) else _amount(value)


def _amount(value: float) -> str:
    return f"{value:.2f}" if math.isfinite(value) and 0.1 <= abs(value) < 1e13 else number(value)
