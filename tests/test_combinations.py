"""Features combine: each pair works, or is refused at construction with the reason."""

import functools
import itertools

import numpy as np
import pytest

import streaminfer as si
from streaminfer.errors import ConfigurationError, MergeError

ROWS, LATE = 4_600, 4_100
SLOPE = 0.6

# Each feature as the settings that turn it on. `model`, `by` and the formula's parts are read by `build`.
FEATURES = {
    "logistic": {"model": si.LogisticRegression, "target": "won"},
    "quantile": {"model": si.QuantileRegression},
    "weights": {"weights": "weight"},
    "half_life": {"half_life": 3_000},
    "clock": {"time": "seconds", "half_life": "1h"},
    "hac": {"covariance": "hac"},
    "hc3": {"covariance": "hc3"},
    "classical": {"covariance": "classical"},
    "cluster": {"cluster": "user"},
    "two-way": {"cluster": ["user", "day"]},
    "absorbed": {"absorbed": " | user"},
    "instruments": {"instruments": " | price ~ cost"},
    "constraints": {"constraints": "a + b = 1"},
    "lift": {"lift": "arm"},
    "alarms": {"alarms": True},
    "proxpr": {"method": "proxpr"},
    "grouped": {"by": "region"},
}

FORGETTING, CLUSTERS, PANELS = {"half_life", "clock"}, {"cluster", "two-way"}, {"absorbed", "instruments"}

# No feature on the left of a line goes with any on its right, and the error holds these words.
REFUSED = [
    ({"logistic", "quantile"}, PANELS, "need a linear model"),
    ({"quantile"}, {"hc3", "classical"}, "likelihood"),
    (FORGETTING, {"classical", "proxpr", *CLUSTERS, *PANELS}, "half_life"),
    ({"hac", "hc3", "classical"}, CLUSTERS, "a covariance of its own"),
    ({"hac", "hc3"}, PANELS, "keep no single rows"),
    ({"alarms"}, CLUSTERS | PANELS, "alarms"),
    ({"constraints"}, {"proxpr", *PANELS}, "constraints"),
    ({"proxpr"}, PANELS, "fitted exactly"),
]


@functools.cache
def stream():
    """Independent rows, on which every feature's estimate of `a` is `SLOPE`. Arm "a" first comes late."""
    rng = np.random.default_rng(0)
    a, b, cost = rng.normal(size=(3, ROWS))
    index = np.arange(ROWS)
    eta = SLOPE * a + 0.4 * b
    return {
        "a": a,
        "b": b,
        "arm": np.where(index < LATE, rng.choice(["b", "c"], ROWS), rng.choice(["a", "b", "c"], ROWS)),
        "cost": cost,
        "price": cost + rng.normal(size=ROWS),
        "weight": rng.uniform(0.5, 2, ROWS),
        "seconds": 1.7e9 + index,
        "user": rng.integers(300, size=ROWS),
        "day": rng.integers(60, size=ROWS),
        "region": np.where(index % 20, "north", "south"),
        "y": 5 + eta + rng.normal(size=ROWS),
        "won": (rng.logistic(size=ROWS) < eta).astype(int),
    }


def rows(start, stop):
    return {name: column[start:stop] for name, column in stream().items()}


def build(pair):
    settings = {**FEATURES[pair[0]], **FEATURES[pair[1]]}
    model, by = settings.pop("model", si.LinearRegression), settings.pop("by", None)
    parts = settings.pop("absorbed", "") + settings.pop("instruments", "")
    built = model(f"{settings.pop('target', 'y')} ~ a + b + arm{parts}", **settings)
    return si.Grouped(built, by=by) if by else built


def result(model, **options):
    snapshot = model.snapshot(**options)
    return snapshot["north"] if isinstance(model, si.Grouped) else snapshot


PAIRS = [
    pair for pair in itertools.combinations(FEATURES, 2) if not FEATURES[pair[0]].keys() & FEATURES[pair[1]]
]


def refusal(pair):
    lines = (words for left, right, words in REFUSED if left & set(pair) and right & set(pair))
    return next(lines, None)


ALLOWED = [pair for pair in PAIRS if not refusal(pair)]
every_allowed_pair = pytest.mark.parametrize("pair", ALLOWED, ids=" with ".join)


@functools.cache
def whole(pair):
    model = build(pair)
    model.learn_many(rows(0, None))
    return model


def assert_close(snapshot, expected, tolerance, of_errors=None):
    assert (snapshot.n, snapshot.terms) == (expected.n, expected.terms)
    assert np.all(np.abs(snapshot.estimate - expected.estimate) <= tolerance * expected.std_error)
    np.testing.assert_allclose(snapshot.std_error, expected.std_error, rtol=of_errors or tolerance)


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if refusal(pair)], ids=" with ".join)
def test_a_refused_pair_gives_the_reason(pair):
    with pytest.raises(ConfigurationError, match=refusal(pair)):
        build(pair)


@every_allowed_pair
def test_the_slope_is_found_and_the_late_level_is_the_reference(pair):
    snapshot = result(whole(pair))
    assert abs(snapshot["a"].estimate - SLOPE) < 4 * snapshot["a"].std_error < 0.25
    assert {"arm[T.b]", "arm[T.c]"} <= set(snapshot.terms)


@every_allowed_pair
def test_cuts_and_a_checkpoint_change_nothing(pair, tmp_path):
    model, cut = build(pair), LATE - 50
    model.learn_many(rows(0, 33))
    model.snapshot()
    model.learn_many(rows(33, cut))
    model.save(tmp_path / "model")
    model = si.load(tmp_path / "model")
    model.learn_one({name: column[cut].item() for name, column in stream().items()})
    model.learn_many(rows(cut + 1, None))
    assert_close(result(model), result(whole(pair)), 1e-6)


@every_allowed_pair
def test_anytime_intervals_are_wider_unless_the_model_forgets(pair):
    model = whole(pair)
    if FORGETTING & set(pair):
        with pytest.raises(ConfigurationError, match="running mean"):
            result(model, anytime=True)
    else:
        fixed, anytime = result(model)["a"], result(model, anytime=True)["a"]
        assert 0 < anytime.lower < fixed.lower < fixed.upper < anytime.upper < 2 * SLOPE


@every_allowed_pair
def test_shards_merge_unless_the_order_of_rows_matters(pair):
    first, second = build(pair), build(pair)
    first.learn_many(rows(0, 2_500))
    second.learn_many(rows(2_500, None))
    if {"half_life", "proxpr"} & set(pair):
        with pytest.raises(MergeError, match="cannot be merged"):
            first.merge(second)
    else:
        # Shards cut their batches elsewhere. A standard error from 16 batches has a sampling error of 18%.
        assert_close(result(first.merge(second)), result(whole(pair)), 0.1, 0.4 if "hac" in pair else None)
