"""streaminfer beside river, statsmodels, scikit-learn and bare BLAS, on rows that are in memory."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import statsmodels.api as sm
from river import linear_model
from sklearn.linear_model import SGDRegressor

import streaminfer as si
from benchmarks._measure import FEATURES, Timing, distance, race, simulate

NAMES = [f"x{k}" for k in range(FEATURES)]
TERMS = ["Intercept", *NAMES]

Rows = list[dict[str, Any]]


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


def _result(model: Any) -> tuple[Any, Any]:
    snapshot = model.snapshot()
    order = [snapshot.terms.index(term) for term in TERMS]
    return snapshot.estimate[order], snapshot.std_error[order]


def _batch(design: Any, y: Any, logistic: bool = False) -> tuple[Any, Any]:
    fit = (
        sm.Logit(y, design).fit(cov_type="HC0", disp=False)
        if logistic
        else sm.OLS(y, design).fit(cov_type="HC0")
    )
    return fit.params, fit.bse


def _blocks(x: Any, y: Any, size: int) -> list[tuple[Any, Any]]:
    return [(x[start : start + size], y[start : start + size]) for start in range(0, len(y), size)]


def _learn_blocks(model: Any, blocks: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    for x, y in blocks:
        model.learn_many(x, y)
    return _result(model)


def dict_rows(x: Any, y: Any) -> list[tuple[dict[str, float], float]]:
    return [
        (dict(zip(NAMES, row, strict=True)), target)
        for row, target in zip(x.tolist(), y.tolist(), strict=True)
    ]


def one_row(options: Namespace) -> Rows:
    x, y = simulate(10_000 if options.quick else 200_000)
    rows, batch = dict_rows(x, y), _batch(sm.add_constant(x), y)

    def learn(model: Any) -> Any:
        for row, target in rows:
            model.learn_one(row, target)
        return model

    def predict_and_learn(model: Any) -> Any:
        for row, target in rows:
            model.predict_one(row)
            model.learn_one(row, target)
        return model

    def weights(model: Any) -> list[float]:
        return [model.intercept, *map(model.weights.get, NAMES)]

    lines = []
    for work, loop, target in (("learn_one", learn, 6), ("predict_one, learn_one", predict_and_learn, 2)):
        ours, theirs = race(
            lambda loop=loop: _result(loop(si.LinearRegression())),
            lambda loop=loop: weights(loop(linear_model.LinearRegression())),
            repeats=options.repeats,
        )
        lines.append(comparison(work, "river", ours, theirs, rows=len(y), target=target, batch=batch))
    return lines


def linear(options: Namespace) -> Rows:
    x, y = simulate(100_000 if options.quick else 1_000_000)
    design, blocks = sm.add_constant(x), _blocks(x, y, options.block)

    def products() -> None:
        for block, _ in blocks:
            block.T @ block
            block.T @ block

    whole, ours, bare, theirs = race(
        lambda: _learn_blocks(si.LinearRegression(), [(x, y)]),
        lambda: _learn_blocks(si.LinearRegression(), blocks),
        products,
        lambda: _batch(design, y),
        repeats=options.repeats,
    )
    shared = {"rows": len(y), "batch": theirs.result}
    fitted = Timing(theirs.seconds, theirs.result[0])
    return [
        comparison("linear, one call", "statsmodels OLS, HC0", whole, fitted, target=20, **shared),
        comparison("linear, one call", "two X.T @ X", whole, bare, target=1 / 1.5, **shared),
        comparison("linear learn_many", "statsmodels OLS, HC0", ours, fitted, target=20, **shared),
        comparison("linear learn_many", "two X.T @ X", ours, bare, target=1 / 1.5, **shared),
    ]


def logistic(options: Namespace) -> Rows:
    x, y = simulate(100_000 if options.quick else 1_000_000, logistic=True)
    design, blocks = sm.add_constant(x), _blocks(x, y, options.block)
    ours, theirs = race(
        lambda: _learn_blocks(si.LogisticRegression(), blocks),
        lambda: _batch(design, y, logistic=True),
        repeats=options.repeats,
    )
    fitted = Timing(theirs.seconds, theirs.result[0])
    shared = {"rows": len(y), "target": 8, "batch": theirs.result}
    return [comparison("logistic learn_many", "statsmodels Logit, HC0", ours, fitted, **shared)]


def proxpr(options: Namespace) -> Rows:
    x, y = simulate(100_000 if options.quick else 1_000_000)
    blocks = _blocks(x, y, options.block)

    def published(blocks: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        method = si.methods.ProxPR(step=10, decay=0.6, precondition=False, burn_in=len(y) // 10)
        return _learn_blocks(si.LinearRegression(method=method), blocks)

    def averaged(shuffle: bool) -> Any:
        model = SGDRegressor(average=True, shuffle=shuffle, random_state=0)
        for block, target in blocks:
            model.partial_fit(block, target)
        return np.r_[model.intercept_, model.coef_]

    published(blocks)  # Compiles the loop, or loads it from the cache.
    ours, default, in_order = race(
        lambda: published(blocks), lambda: averaged(True), lambda: averaged(False), repeats=options.repeats
    )
    shared = {"rows": len(y), "batch": _batch(sm.add_constant(x), y)}
    return [
        comparison("published proxPR", "scikit-learn SGDRegressor", ours, default, target=2, **shared),
        comparison("published proxPR", "the same, shuffle=False", ours, in_order, target=None, **shared),
    ]
