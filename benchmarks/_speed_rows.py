"""What `learn_one` and `predict_one` cost for each kind of model, on whole rows of the flights."""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import streaminfer as si
from benchmarks import _speed_tables as tables
from benchmarks._speed_peers import learn, predict_and_learn

_BASE = tables.WITH_CATEGORIES
_TERMS = _BASE.partition("~")[2]
_SPLINE = "bs(air_time, knots=[100, 200], lower_bound=0, upper_bound=700)"
_MODELS = {
    "a logarithm, two categories": partial(si.LinearRegression, _BASE),
    "with a null in every other row": partial(si.LinearRegression, f"{_BASE} + gust"),
    "with weights, clusters and times as text": partial(
        si.LinearRegression, _BASE, weights="seats", cluster="tailnum", time="time_hour"
    ),
    "a spline by category": partial(si.LinearRegression, f"arr_delay ~ {_SPLINE} * origin"),
    "a category of 1,000 levels": partial(si.LinearRegression, "arr_delay ~ dep_delay + origin + C(batch)"),
    "logistic, with a computed target": partial(si.LogisticRegression, f"I(arr_delay > 15) ~ {_TERMS}"),
    "Poisson, with an offset": partial(si.PoissonRegression, "minute ~ carrier + offset(log(distance))"),
    "Huber": partial(si.HuberRegression, _BASE),
    "median": partial(si.QuantileRegression, _BASE),
    "multinomial": partial(si.MultinomialRegression, "origin ~ log(distance) + hour"),
    "in three groups": lambda: si.Grouped(si.LinearRegression("arr_delay ~ log(distance)"), "origin"),
}


def kinds(options: Namespace) -> list[dict[str, Any]]:
    """Each model first learns 20,000 rows as a table, so that it knows nearly every level."""
    count = 5_000 if options.quick else 100_000
    table = tables.flights(20_000 + count)
    table["batch"] = np.random.default_rng(0).integers(1000, size=len(table))
    table["gust"] = table.wind_speed.where(table.index % 2 == 0)
    rows = [(row, None) for row in table[20_000:].to_dict("records")]

    def nanoseconds(make: Any, loop: Any) -> float:
        model = make()
        model.learn_many(table[:20_000])
        start = time.process_time()
        loop(model, rows)
        return 1e9 * (time.process_time() - start) / count

    loops = {"learn_one, ns": learn, "predict_one, learn_one, ns": predict_and_learn}
    return [
        {"model": name}
        | {
            title: float(np.median([nanoseconds(make, loop) for _ in range(options.repeats)]))
            for title, loop in loops.items()
        }
        for name, make in _MODELS.items()
    ]
