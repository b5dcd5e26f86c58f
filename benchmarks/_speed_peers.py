"""streaminfer beside river, statsmodels, glum and bare BLAS, on real rows that are in memory."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from river import linear_model, optim

import streaminfer as si
from benchmarks import _speed_tables as tables
from benchmarks._measure import FEATURES, Timing, distance, race, simulate

NAMES = [f"x{k}" for k in range(FEATURES)]
TERMS = ["Intercept", *NAMES]

Rows = list[dict[str, Any]]
Pairs = list[tuple[dict[str, Any], float]]


def comparison(
    work: str,
    peer: str,
    ours: Timing,
    theirs: Timing,
    *,
    rows: int,
    target: float | None,
    batch: tuple[Any, Any],
) -> dict[str, Any]:
    """One line of the table. Our result is estimates and standard errors; the peer's, estimates or None."""
    estimate, std_error = ours.result
    ratio = theirs.seconds / ours.seconds
    return {
        "work": work,
        "peer": peer,
        "rows": rows,
        "our ns/row": 1e9 * ours.seconds / rows,
        "peer ns/row": 1e9 * theirs.seconds / rows,
        "times as fast": ratio,
        "target": target,
        "met": None if target is None else ratio >= target,
        "our distance": distance(estimate, *batch),
        "peer distance": None if theirs.result is None else distance(theirs.result, *batch),
        "our SE error %": 100 * float(np.max(np.abs(np.divide(std_error, batch[1]) - 1))),
    }


def _result(model: Any, terms: Sequence[str] = TERMS) -> tuple[Any, Any]:
    snapshot = model.snapshot()
    order = [snapshot.terms.index(term) for term in terms]
    return snapshot.estimate[order], snapshot.std_error[order]


def _batch(design: Any, y: Any, logistic: bool = False) -> tuple[Any, Any]:
    design, y = np.asarray(design, float), np.asarray(y, float)
    fit = (
        sm.Logit(y, design).fit(cov_type="HC0", disp=False)
        if logistic
        else sm.OLS(y, design).fit(cov_type="HC0")
    )
    return fit.params, fit.bse


def _blocks(x: Any, y: Any, size: int) -> list[tuple[Any, Any]]:
    return [(x[start : start + size], y[start : start + size]) for start in range(0, len(y), size)]


def _learn_blocks(model: Any, blocks: list[tuple[Any, Any]], terms: Sequence[str] = TERMS) -> tuple[Any, Any]:
    for x, y in blocks:
        model.learn_many(x, y)
    return _result(model, terms)


def dict_rows(x: Any, y: Any) -> Pairs:
    return [
        (dict(zip(NAMES, row, strict=True)), target)
        for row, target in zip(x.tolist(), y.tolist(), strict=True)
    ]


def learn(model: Any, rows: Pairs) -> Any:
    for row, target in rows:
        model.learn_one(row, target)
    return model


def predict_and_learn(model: Any, rows: Pairs) -> Any:
    for row, target in rows:
        model.predict_one(row)
        model.learn_one(row, target)
    return model


def _beside_river(
    work: str,
    make: Callable[[], Any],
    rows: tuple[Pairs, Pairs],
    design: pd.DataFrame,
    targets: tuple[float, float | None],
    repeats: int,
    rate: float,
) -> Rows:
    """`rows` are ours and river's. Its learning `rate` is one at which it does not diverge."""
    terms, batch, lines = list(design), _batch(design, [y for _, y in rows[0]]), []

    def river(loop: Any) -> list[float]:
        model = loop(linear_model.LinearRegression(optim.SGD(rate)), rows[1])
        return [model.intercept, *map(model.weights.get, terms[1:])]

    loops = {"learn_one": learn, "predict_one, learn_one": predict_and_learn}
    for (name, loop), target in zip(loops.items(), targets, strict=True):
        sides = race(
            lambda loop=loop: _result(loop(make(), rows[0]), terms),
            lambda loop=loop: river(loop),
            repeats=repeats,
        )
        lines.append(
            comparison(f"{name}: {work}", "river", *sides, rows=len(design), target=target, batch=batch)
        )
    return lines


def one_row(options: Namespace) -> Rows:
    x, y = tables.standardised(20_000 if options.quick else 200_000)
    rows, design = dict_rows(x, y), pd.DataFrame(sm.add_constant(x), columns=TERMS)
    return _beside_river(
        "20 numbers", si.LinearRegression, (rows, rows), design, (6, None), options.repeats, 1e-3
    )


def formula(options: Namespace) -> Rows:
    """We get the raw dicts. river gets them with the logarithm taken, and only the dummies that are 1."""
    table = tables.flights(20_000 if options.quick else 200_000)
    design, y = tables.design_with_categories(table), table[tables.TARGET].astype(float).tolist()
    raw = table[["dep_delay", "distance", "air_time", "carrier", "origin"]].to_dict("records")
    coded = [
        {term: value for term, value in row.items() if value or "[" not in term}
        for row in design.drop(columns="Intercept").astype(float).to_dict("records")
    ]
    rows = list(zip(raw, y, strict=True)), list(zip(coded, y, strict=True))
    return _beside_river(
        "a logarithm, two categories",
        lambda: si.LinearRegression(tables.WITH_CATEGORIES),
        rows,
        design,
        (3, 1.5),
        options.repeats,
        1e-6,
    )


def linear(options: Namespace) -> Rows:
    x, y = tables.standardised(100_000 if options.quick else 1_000_000)
    design, blocks = sm.add_constant(x), _blocks(x, y, options.block)

    def products() -> None:
        for block, _ in blocks:
            block.T @ block
            block.T @ block

    whole, ours, watched, bare, theirs = race(
        lambda: _learn_blocks(si.LinearRegression(), [(x, y)]),
        lambda: _learn_blocks(si.LinearRegression(), blocks),
        lambda: _learn_blocks(si.LinearRegression(alarms=True), blocks),
        products,
        lambda: _batch(design, y),
        repeats=options.repeats,
    )
    shared = {"rows": len(y), "batch": theirs.result}
    fitted, unwatched = Timing(theirs.seconds, theirs.result[0]), Timing(ours.seconds, None)
    return [
        comparison("linear, one call", "statsmodels OLS, HC0", whole, fitted, target=20, **shared),
        comparison("linear, one call", "two X.T @ X", whole, bare, target=0.77, **shared),
        comparison("linear, in blocks", "statsmodels OLS, HC0", ours, fitted, target=20, **shared),
        comparison("linear, in blocks", "two X.T @ X", ours, bare, target=0.77, **shared),
        comparison("linear, with alarms", "ours without", watched, unwatched, target=0.5, **shared),
    ]


def logistic(options: Namespace) -> Rows:
    x, y = tables.standardised(100_000 if options.quick else 1_000_000)
    y = (y > 0).astype(float)
    design, blocks = sm.add_constant(x), _blocks(x, y, options.block)
    ours, theirs = race(
        lambda: _learn_blocks(si.LogisticRegression(), blocks),
        lambda: _batch(design, y, logistic=True),
        repeats=options.repeats,
    )
    fitted = Timing(theirs.seconds, theirs.result[0])
    shared = {"rows": len(y), "target": 8, "batch": theirs.result}
    return [comparison("logistic, in blocks", "statsmodels Logit, HC0", ours, fitted, **shared)]


def dummies(options: Namespace) -> Rows:
    """Both sides get one frame, whose categories are pandas' own."""
    from glum import GeneralizedLinearRegressor

    numbers, categories = ["distance", "hour"], ["carrier", "origin", "dest"]
    table = tables.flights(200_000 if options.quick else 1_000_000)
    for name in categories:  # A rare level may be separated, and then there is no batch fit to compare with.
        table = table[table.groupby(name)[name].transform("size") > len(table) / 2_000]
    frame = table[numbers].astype(float).join(table[categories].astype("category")).reset_index(drop=True)
    y = (table[tables.TARGET] > 15).to_numpy(float)
    terms = ["Intercept", *numbers, *tables.dummies(frame, *categories)]

    def glum(**settings: Any) -> tuple[Any, Any]:
        model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True, **settings)
        covariance = model.fit(frame, y).covariance_matrix(frame, y, robust=True)
        return np.r_[model.intercept_, model.coef_], np.sqrt(np.diag(covariance))

    ours, theirs = race(
        lambda: _learn_blocks(si.LogisticRegression(), [(frame, y)], terms), glum, repeats=options.repeats
    )
    fitted, work = Timing(theirs.seconds, theirs.result[0]), f"logistic, {len(terms)} terms, from a frame"
    return [comparison(work, "glum", ours, fitted, rows=len(y), target=3, batch=glum(gradient_tol=1e-6))]


def wide_snapshot(options: Namespace) -> Rows:
    """No real table has 2,000 dense columns, so these are normal draws."""
    from scipy import linalg

    x, y = simulate(*((4_000, 499) if options.quick else (20_000, 1_999)))
    model, design = si.LinearRegression(), sm.add_constant(x)
    model.learn_many(x, y)
    gram, terms = design.T @ design, ["Intercept", *(f"x{k}" for k in range(x.shape[1]))]

    def factor_and_invert() -> None:
        linalg.cho_solve(linalg.cho_factor(gram), np.eye(len(gram)))

    def snapshot() -> tuple[Any, Any]:
        # A row between snapshots keeps one from being answered by the last.
        model.learn_many(x[:1], y[:1])
        return _result(model, terms)

    sides = race(snapshot, factor_and_invert, repeats=min(options.repeats, 3))
    again = [0] * (model.n - len(y))
    batch = _batch(np.r_[design, design[again]], np.r_[y, y[again]])
    work = f"a snapshot at {len(terms):,} dense terms"
    return [comparison(work, "a Cholesky factor and inverse", *sides, rows=1, target=0.1, batch=batch)]
