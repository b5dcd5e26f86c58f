"""How far one pass, and `passes="auto"`, land from statsmodels' batch fit on real tables in four row orders.

A regression joins the sweep with one line in `KINDS`, in `_sweep_cases.py`.
"""

from __future__ import annotations

import argparse
import logging
import logging.handlers
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import streaminfer as si
from benchmarks._sweep_cases import KINDS, TABLES, Case, cases


def has_least_loss(estimate: pd.Series, case: Case) -> bool:
    """Whether `estimate` solves the median's linear program, which can have many solutions."""
    y, x = case.matrices
    ours, least = ((y - x @ each[x.columns]).abs().sum() for each in (estimate, case.estimate))
    return bool(ours <= least + 1e-11 * (y - y.median()).abs().sum())


def distances(snap: Any, case: Case) -> pd.Series:
    """For each term that has an interval, the gap to the batch estimate in the batch standard errors."""
    terms = pd.Index(snap.terms)[np.isfinite(snap.std_error)].intersection(case.estimate.index)
    if any(warning.code == "perfect-fit" for warning in snap.warnings):
        terms = terms[:0]
    estimate = pd.Series(snap.estimate, snap.terms)
    if case.kind == "median" and has_least_loss(estimate.fillna(case.estimate), case):
        return pd.Series(0.0, terms)
    estimate = estimate[terms]
    return ((estimate - case.estimate[terms]).abs() / case.std_error[terms]).dropna()


def error_ratio(snap: Any, case: Case) -> float:
    """How far any standard error is from the batch fit's, as a share of it, among terms with no warning."""
    named = [term for warning in snap.warnings for term in warning.terms]
    terms = distances(snap, case).index.difference(named)
    return max((pd.Series(snap.std_error, snap.terms)[terms] / case.std_error[terms] - 1).abs(), default=0.0)


def from_file(case: Case, rows: pd.DataFrame) -> tuple[Any, int]:
    """The snapshot of `passes="auto"`, and the number of passes that it announced."""
    log, notices = logging.getLogger("streaminfer"), logging.handlers.BufferingHandler(1000)
    log.addHandler(notices)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_parquet(path := Path(folder) / "rows.parquet", index=False)
        (snap,) = si.run(path, KINDS[case.kind].model(case.formula), passes="auto")
    log.removeHandler(notices)
    return snap, 1 + sum("reading the rows again" in record.getMessage() for record in notices.buffer)


def measured(case: Case) -> Iterator[dict[str, Any]]:
    for order, rows in case.orders():
        model = KINDS[case.kind].model(case.formula)
        model.learn_many(rows)
        snap = model.snapshot()
        gaps = distances(snap, case)
        named = [term for warning in snap.warnings if warning.code == "inexact" for term in warning.terms]
        refined, passes = from_file(case, rows)
        yield {
            "model": case.kind,
            "table": case.table,
            "order": order,
            "worst": max(gaps, default=0.0),
            "unnamed": max(gaps.drop(named, errors="ignore"), default=0.0),
            "error": error_ratio(snap, case),
            "inexact": bool(named),
            "auto": max(distances(refined, case), default=0.0),
            "passes": passes,
            "withheld": int((~np.isfinite(snap.std_error)).sum()),
            "terms": len(snap.terms),
        }


def summary(fits: pd.DataFrame) -> str:
    warned = fits[fits.inexact]
    cells = [
        len(fits),
        f"{fits.unnamed.max():.2g}",
        f"{fits.worst[fits.order == 'shuffled'].max():.2g}",
        f"{fits.error[fits.order == 'shuffled'].max():.1%}",
        f"{fits.auto.max():.2g}",
        len(warned),
        (warned.worst <= 0.1).sum(),
        (fits.passes == 1).sum(),
        fits.passes.max(),
        f"{fits.withheld.sum()} of {fits.terms.sum():,}",
    ]
    return " | ".join(map(str, cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", action="append", choices=KINDS, help="repeatable; by default all")
    parser.add_argument("--tables", type=int, default=TABLES, help="how many tables for each model")
    parser.add_argument("--seed", type=int, default=0, help="picks the tables and their columns")
    parser.add_argument("--csv", help="a file for the figures of every fit")
    flags = parser.parse_args()

    print(
        "| model | fits | worst unnamed | worst shuffled | its errors | worst with auto | `inexact` "
        "| of them within 0.1 | read once | most passes | terms with no interval |\n" + "|---" * 11 + "|"
    )
    parts = []
    for kind in flags.model or KINDS:
        parts.append(
            pd.DataFrame([fit for case in cases(kind, flags.seed, flags.tables) for fit in measured(case)])
        )
        print(f"| {kind} | {summary(parts[-1])} |", flush=True)
    fits = pd.concat(parts)
    print(f"| all | {summary(fits)} |")
    missed = fits.query("unnamed > 0.25 or auto > 0.1 or (order == 'shuffled' and worst > 0.1)")
    if len(missed):
        print("\nMisses:\n" + missed.to_string(index=False, float_format="{:.2g}".format))
    if flags.csv:
        fits.to_csv(flags.csv, index=False)


if __name__ == "__main__":
    main()
