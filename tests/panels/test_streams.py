"""Absorbed effects and instruments with the other features."""

import pickle

import numpy as np
import pandas as pd
import pytest

import streaminfer as si
from streaminfer.errors import ConfigurationError, FormulaError, LimitError
from streaminfer.features._formula import parse_formula
from streaminfer.methods._absorbed import _method, _store
from tests.command.conftest import cli  # noqa: F401
from tests.panels.reference import assert_agrees, assert_same, learned, panel, with_indicators

MODELS = [
    ("y ~ x + arm | user + day", {"weights": "w"}),
    ("y ~ x + arm | user | price ~ cost", {"cluster": ["region", "day"]}),
    ("y ~ x + arm | price ~ cost + tax", {"weights": "w"}),
    ("y ~ 0 + x | price ~ cost", {"covariance": "classical"}),
]


@pytest.fixture(scope="module")
def table():
    table = panel(14_000)
    return table.assign(x=table.x + 1000 + table.index // 5000)


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_calls_checkpoints_merges_and_order_change_nothing(table, formula, options, tmp_path):
    whole = learned(formula, table, **options).snapshot()
    model = learned(formula, table[:3900], **options)
    for row in table[3900:4100].to_dict("records"):
        model.learn_one(row)
    model.snapshot(anytime=True)
    model.save(tmp_path / "saved")
    model = si.load(tmp_path / "saved")
    model.learn_many(table[4100:])
    assert_same(model.snapshot(), whole)

    shards = [learned(formula, table[a:b], **options) for a, b in ((0, 5000), (5000, 5003), (5003, None))]
    assert_same(shards[0].merge(shards[1]).merge(shards[2]).snapshot(), whole, 1e-6)
    assert_same(shards[2].merge(shards[1].merge(shards[0])).snapshot(), whole, 1e-6)
    assert_same(learned(formula, table.sort_values(["arm", "user"]), **options).snapshot(), whole, 1e-6)


def test_a_large_store_in_pages_and_single_precision_keeps_its_digits(table, monkeypatch):
    monkeypatch.setattr(_store, "_PAGED_BYTES", 2**17)
    monkeypatch.setattr(_store, "_WAITING_BYTES", 2**12)
    table = table.assign(near=table.x + table.cost / 1000, y=table.y + 1000 * table.x)
    formula = "y ~ x + near + arm | user + day"
    batch = with_indicators("y ~ x + near + arm + C(user) + C(day)", table, ["user"], 59)
    assert_agrees(learned(formula, table).snapshot(), *batch, 1e-5)
    assert_agrees(
        learned(formula, table[:6000]).merge(learned(formula, table[6000:])).snapshot(), *batch, 1e-5
    )


def test_memory_follows_the_cells_and_not_the_rows(table):
    model, sizes = si.LinearRegression("y ~ x | user + day"), []
    for _ in range(40):
        model.learn_many(table[:8000])
        sizes.append(len(pickle.dumps(model)))
    assert max(sizes[25:]) <= 1.1 * max(sizes[10:25]) < 20 * 40 * 8000 / 10


def test_past_the_limit_it_refuses_and_keeps_what_it_had(table, monkeypatch, tmp_path):
    model = learned("y ~ x | user + day", table[:300], max_cells=400)
    before = model.snapshot()
    with pytest.raises(LimitError, match=r"cells.*limit is 400.*max_cells"):
        model.learn_many(table[300:2000])
    assert_same(model.snapshot(), before, 1e-15)
    model.save(tmp_path / "saved")
    si.load(tmp_path / "saved", max_cells=720).learn_many(table)
    with pytest.raises(LimitError, match="max_cells"):
        model.merge(learned("y ~ x | user + day", table[300:600], max_cells=400))
    monkeypatch.setattr(_method, "_MOST_BYTES", 10_000)
    with pytest.raises(LimitError, match="max_cells"):
        learned("y ~ x | user + day", table)


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_anytime_intervals_are_wider(table, formula, options):
    model = learned(formula, table, **options)
    plain, anytime = model.snapshot(), model.snapshot(anytime=True)
    assert (anytime.lower < plain.lower).all()
    # A dozen days are too few clusters for a finite interval.
    assert np.isfinite(anytime.lower).all() or "day" in plain.clusters


@pytest.mark.parametrize("formula", ["y ~ arm | user", "y ~ arm | day"])
def test_an_anytime_interval_allows_for_a_small_arm_that_has_had_no_event(formula):
    rng = np.random.default_rng(0)
    user, day, arm = rng.integers(1_000, size=6_000), rng.integers(200, size=6_000), rng.random(6_000) < 0.02
    y = 1.0 * ((rng.random(6_000) < 0.01) & ~arm)
    # At the other arm's rate, no event in so few rows is common.
    assert 0.99 ** arm.sum() > 0.2
    rows = {"y": y, "arm": 1.0 * arm, "user": user, "day": day}
    effect = learned(formula, rows).snapshot(anytime=True)["arm"]
    assert effect.upper - effect.estimate > 2 * np.sqrt(0.01 / arm.sum())


def test_groups(table):
    grouped = si.Grouped(si.LinearRegression("y ~ x | user | price ~ cost"), by="shop")
    grouped.learn_many(table)
    alone = learned("y ~ x | user | price ~ cost", own := table[table.shop == 2])
    assert_same(grouped[2].snapshot(), alone.snapshot())
    np.testing.assert_allclose(grouped.predict_many(table)[own.index], alone.predict_many(own))


def test_the_command(cli, table):  # noqa: F811
    table.to_csv("rows.csv", index=False)
    formula = "y ~ x | user + day | price ~ cost"
    snapshot, printed = learned(formula, table).snapshot(), cli("fit", "rows.csv", "-f", formula).out
    assert "user (60 levels)" in printed and "Anderson-Rubin" in printed and "first stage" in printed.lower()
    result = cli("fit", "rows.csv", "-f", formula, "--format", "json", "--passes", 2).lines[-1]
    assert result["absorbed"] == {"user": 60, "day": 12}
    assert result["first_stage"]["price"]["f"] == pytest.approx(snapshot.first_stage["price"].f)
    assert result["anderson_rubin"]["upper"] == pytest.approx(snapshot.anderson_rubin().upper)
    assert "--max-cells" in cli("fit", "rows.csv", "-f", formula, "--max-cells", 10).err


@pytest.mark.parametrize("formula", ["y ~ x | user", "y ~ x | price ~ cost"])
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"half_life": 100}, "half_life"),
        ({"method": "proxpr"}, "prox-newton"),
        ({"covariance": "hac"}, "hac"),
        ({"covariance": "hc3"}, "hc3"),
        ({"alarms": True}, "alarms"),
        ({"constraints": "x = 1"}, "[Cc]onstraints"),
    ],
)
def test_what_does_not_combine_is_refused(formula, options, reason):
    with pytest.raises(ConfigurationError, match=reason):
        si.LinearRegression(formula, **options)
    with pytest.raises(ConfigurationError, match="linear"):
        si.PoissonRegression(formula)


def test_the_parts_of_a_formula(table):
    formula = parse_formula("y~I((a>0)|(b>0))|C(user)+day:shop+user|p~log(z)")
    assert formula.absorbed == (("user",), ("day", "shop"))
    assert [term[0].name for term in formula.terms] == ["I((a > 0) | (b > 0))[T.True]", "p", "log(z)"]
    assert not parse_formula("I((a > 0) | (b > 0)) ~ x").has_parts
    assert parse_formula("x | p ~ z").target is None
    rows = table[["y", "x", "user", "price", "cost"]]
    assert learned("y ~ . | user | price ~ cost", rows).snapshot().terms == ("x", "price")
    assert learned("y ~ x - 1 | user", pd.DataFrame(rows), intercept=False).snapshot().terms == ("x",)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y ~ x |", "column's name"),
        ("y ~ 1 | user", "nothing to estimate"),
        ("y ~ x | log(user)", "Only a column"),
        ("y ~ x | a | b", "Join absorbed"),
        ("y ~ x | p ~ z | a", "come last"),
        ("y ~ x + p | p ~ z", "p is before"),
        ("y ~ x | p ~ p", "own instrument"),
        ("y ~ x | p ~ 1", "Name each"),
        ("y ~ x | p ~ y", "also a term"),
    ],
)
def test_a_bad_part_is_explained(formula, reason):
    with pytest.raises(FormulaError, match=reason):
        si.LinearRegression(formula)
