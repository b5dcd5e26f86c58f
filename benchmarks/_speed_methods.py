"""The papers' methods beside river by the row, and beside scikit-learn by the block, in CPU time."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from river import linear_model, optim
from sklearn.linear_model import SGDRegressor

import streaminfer as si
from benchmarks import _speed_tables as tables
from benchmarks._measure import Timing, race
from benchmarks._speed_peers import (
    NAMES,
    Rows,
    _batch,
    _blocks,
    _learn_blocks,
    _result,
    comparison,
    dict_rows,
    predict_and_learn,
)
from streaminfer.methods import ProxPR, ProxRM, StoSQP

# The departure delay and the time in the air, whose standardised coefficients add up to about this.
_FIRST, _SECOND, _SUM = tables.NUMBERS.index("dep_delay"), tables.NUMBERS.index("air_time"), 2.67
_CONSTRAINT = f"{NAMES[_FIRST]} + {NAMES[_SECOND]} = {_SUM}"


def _on_the_cpu(side: Callable[[], Any]) -> Callable[[], Timing]:
    def timed() -> Timing:
        start, result = time.process_time(), side()
        return Timing(time.process_time() - start, result)

    return timed


def _constrained_batch(x: Any, y: Any) -> tuple[Any, Any]:
    """The batch fit under `_CONSTRAINT`, which is substituted for the second coefficient."""
    free = x.copy()
    free[:, _FIRST] -= x[:, _SECOND]
    estimate, std_error = _batch(sm.add_constant(np.delete(free, _SECOND, 1)), y - _SUM * x[:, _SECOND])
    first, second = 1 + _FIRST, 1 + _SECOND
    return np.insert(estimate, second, _SUM - estimate[first]), np.insert(std_error, second, std_error[first])


def by_the_row(options: Namespace) -> Rows:
    """`predict_one` and then `learn_one`, from a new model to its snapshot."""
    x, y = tables.standardised(20_000 if options.quick else 200_000)
    rows, free, constrained = dict_rows(x, y), _batch(sm.add_constant(x), y), _constrained_batch(x, y)
    # Each method's constraints, and the target for its speed.
    methods: dict[str, tuple[Any, str | None, float]] = {
        "proxRM": ("proxrm", None, 1),
        "proxPR": ("proxpr", None, 1),
        "published proxRM": (ProxRM(step=10, precondition=False), None, 1),
        "published proxPR": (ProxPR(step=10, decay=0.6, precondition=False), None, 1),
        "StoSQP with a constraint": ("stosqp", _CONSTRAINT, 0.5),
        "published StoSQP with a constraint": (
            StoSQP(step=0.1, decay=0.6, safeguards=False),
            _CONSTRAINT,
            0.5,
        ),
    }

    def ours(method: Any, constraints: str | None) -> tuple[Any, Any]:
        return _result(predict_and_learn(si.LinearRegression(method=method, constraints=constraints), rows))

    def river() -> list[float]:
        model = predict_and_learn(linear_model.LinearRegression(optim.SGD(1e-3)), rows)
        return [model.intercept, *map(model.weights.get, NAMES)]

    sides = [river, *(partial(ours, method, constraints) for method, constraints, _ in methods.values())]
    theirs, *timings = race(*map(_on_the_cpu, sides), repeats=options.repeats)
    return [
        comparison(
            f"predict_one, learn_one: {name}",
            "river",
            timing,
            # river takes no constraint, so it has no distance from that fit.
            Timing(theirs.seconds, None) if constraints else theirs,
            rows=len(y),
            target=target,
            batch=constrained if constraints else free,
        )
        for (name, (_, constraints, target)), timing in zip(methods.items(), timings, strict=True)
    ]


def by_the_block(options: Namespace) -> Rows:
    """Published proxPR, with its covariance, beside an averaged SGD that keeps none."""
    x, y = tables.standardised(100_000 if options.quick else 1_000_000)
    shared, lines = {"rows": len(y), "batch": _batch(sm.add_constant(x), y)}, []

    def published(blocks: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        method = ProxPR(step=10, decay=0.6, precondition=False, burn_in=len(y) // 10)
        return _learn_blocks(si.LinearRegression(method=method), blocks)

    def averaged(blocks: list[tuple[Any, Any]], shuffle: bool) -> Any:
        model = SGDRegressor(average=True, shuffle=shuffle, random_state=0)
        for block, target in blocks:
            model.partial_fit(block, target)
        return np.r_[model.intercept_, model.coef_]

    for calls, blocks in {"in blocks": _blocks(x, y, options.block), "one call": [(x, y)]}.items():
        sides = partial(published, blocks), partial(averaged, blocks, True), partial(averaged, blocks, False)
        ours, default, in_order = race(*map(_on_the_cpu, sides), repeats=options.repeats)
        work = f"published proxPR, {calls}"
        lines.append(comparison(work, "scikit-learn SGDRegressor", ours, default, target=2, **shared))
        lines.append(comparison(work, "the same, shuffle=False", ours, in_order, target=None, **shared))
    return lines
