"""`--where`, a repeated `--by`, and flags that are given twice. pandas chooses the rows for comparison."""

import click
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.cli import _streaminfer
from streaminfer.errors import CheckpointError, FormulaError


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(3), 3000
    frame = pd.DataFrame(
        {
            "country": rng.choice(["FR", "DE", "Côte, d'Or"], n),
            "home": rng.choice(["FR", "DE"], n),
            "zip": rng.choice(["01", "1", "2"], n),
            "shop": rng.integers(8, 12, n),
            "id": 2**60 + np.arange(n),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 90, n), "D"),
            "paid": rng.random(n) < 0.5,
            "gappy": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
            "x": rng.normal(size=n),
        }
    )
    return frame.assign(y=frame.x + rng.normal(size=n))


@pytest.fixture(scope="module")
def path(frame, tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / "rows.csv"
    frame.to_csv(path, index=False)
    return path


def left_out(snapshot):
    told = [warning.message for warning in snapshot.warnings if warning.code == "where"]
    return [int(message.split("Rows: ")[1].strip(".").replace(",", "")) for message in told]


CHOICES = {
    "country == 'FR' & x > 0": lambda f: (f.country == "FR") & (f.x > 0),
    """"Côte, d'Or" != country""": lambda f: f.country != "Côte, d'Or",
    "country != home": lambda f: f.country != f.home,
    "zip == '01'": lambda f: f.zip == "01",
    "shop >= 10": lambda f: f.shop >= 10,
    "shop > '9'": lambda f: f.shop > 9,
    f"id % 2 == 1 & id != {2**60 + 1} & home == 'FR'": lambda f: (
        (f.index % 2 == 1) & (f.index != 1) & (f.home == "FR")
    ),
    "'2024-02-01' <= day": lambda f: f.day >= "2024-02-01",
    "paid": lambda f: f.paid,
    "paid == False | gappy > 0": lambda f: ~f.paid | (f.gappy > 0),
    "abs(x - 1) < 2 * sqrt(shop) / 5": lambda f: (f.x - 1).abs() < 2 * f.shop**0.5 / 5,
}


@pytest.mark.parametrize("where", CHOICES)
def test_the_fit_is_that_of_the_chosen_rows(where, frame, path):
    chosen = frame[CHOICES[where](frame)]
    expected = smf.ols("y ~ x", chosen).fit().params["x"]
    for source in (frame, path, frame.to_dict("records")):
        (snapshot,) = si.run(source, si.LinearRegression("y ~ x"), where=where)
        assert (snapshot.n, snapshot.skipped) == (len(chosen), 0)
        assert snapshot["x"].estimate == pytest.approx(expected)
        assert sum(left_out(snapshot)) == len(frame) - len(chosen)


def test_rows_that_cannot_be_judged_are_counted_apart(frame):
    (snapshot,) = si.run(frame, si.LinearRegression("y ~ x"), where="gappy != 0 & gappy > 0", passes=2)
    assert left_out(snapshot) == [(frame.gappy <= 0).sum(), frame.gappy.isna().sum()]


def test_a_category_of_the_model_can_be_compared_as_a_number(frame, path):
    (snapshot,) = si.run(path, si.LinearRegression("y ~ C(shop)"), where="shop > 9")
    assert snapshot.n == (frame.shop > 9).sum() and snapshot["C(shop)[T.11]"]


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("__import__('os').getcwd() == 1", "Unknown function"),
        ("country = 'FR'", "Write =="),
        ("x > 0 and y > 0", "Write &"),
        ("x + 1", "compares a column"),
        ("x + 'a' > 1", "only be compared with a column"),
        ("x > 0)", "Expected a comparison"),
        ("country > 3", "holds text"),
        ("x == 'FR'", "holds numbers"),
        ("day > '1/2/2024'", "holds dates"),
    ],
)
def test_a_bad_condition_is_refused_with_its_cause(where, cause, frame):
    with pytest.raises(FormulaError, match=cause):
        list(si.run(frame, si.LinearRegression("y ~ x"), where=where))


def test_a_checkpoint_keeps_the_condition_and_its_count(frame, path, tmp_path):
    def run(where):
        return si.run(path, si.LinearRegression("y ~ x"), where=where, every=400, checkpoint=tmp_path / "c")

    first = run("x>0")
    assert next(first).n == 400
    first.close()
    for other in ("x > 1", None):
        with pytest.raises(CheckpointError, match='chosen with --where "x > 0"'):
            next(run(other))
    *middle, last = run("x > 0")
    assert [snapshot.n for snapshot in middle] == [800, 1200]
    assert (last.n, left_out(last)) == ((frame.x > 0).sum(), [(frame.x <= 0).sum()])


def test_shards_choose_the_same_rows(frame, path):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    settings["protocol"] = "tcp"
    with distributed.Client(**settings) as client:
        model = si.Grouped(si.LinearRegression("y ~ x"), by=["home", "paid"])
        fitted = si.distributed.fit(model, path, client=client, where="country == 'FR'", shards=3, passes=2)
    chosen = frame.country == "FR"
    assert fitted.n == chosen.sum() and len(fitted.groups) == 4
    assert left_out(fitted.snapshot()["FR", True]) == [(~chosen).sum()]


def test_the_command_joins_conditions_and_crosses_groups(cli, frame, path):
    flags = ["--where", "x > 0 | paid", "--where", "y < 2", "--by", "country", "--by", "shop"]
    lines = cli("fit", path, "-f", "y ~ 1", "--format", "json", "--checkpoint", "c", *flags).lines
    means = frame.query("(x > 0 | paid) & y < 2").groupby(["country", "shop"]).y.mean()
    assert [(v["country"], int(v["shop"])) for v in (line["group_values"] for line in lines)] == list(
        means.index
    )
    assert [line["terms"][0]["estimate"] for line in lines] == pytest.approx(list(means))
    assert "country = DE, shop = 10\n" in cli("show", "c").out
    nothing = cli("fit", path, "-f", "y ~ 1", "--where", "country == 'fr'")
    assert nothing.code == 2 and "country == 'fr'. Rows: 3,000" in nothing.err


def test_groups_of_several_columns_from_rows_tables_and_merges():
    rows = [
        {"a": a, "b": b, "y": 1.0 + i} for i, (a, b) in enumerate([("p, q", "r"), ("p", "q, r"), ("", "01")])
    ]
    rows.append({"a": "p", "b": None, "y": 9.0})
    one, many = (si.Grouped(si.LinearRegression("y ~ 1"), by=["a", "b"]) for _ in range(2))
    for row in rows:
        one.learn_one(row)
    many.learn_many(pd.DataFrame(rows))
    both = one.merge(many)
    assert [both[row["a"], row["b"]].n for row in rows[:3]] == [2, 2, 2] and both.skipped == 2
    assert both.predict_one({"a": "", "b": 1}) == pytest.approx(3)
    assert list(both.predict_many(pd.DataFrame(rows))[:3]) == pytest.approx([1, 2, 3])


def test_no_flag_of_any_command_drops_a_value(cli):
    for name, command in _streaminfer.commands.items():
        for flag in command.params:
            if isinstance(flag, click.Option) and not flag.multiple and not flag.is_flag:
                outcome = cli(name, "rows.csv", flag.opts[0], "1", f"{flag.opts[-1]}=2")
                assert outcome.code == 2 and f"{flag.opts[-1]} takes one value" in outcome.err
    twice = ["--kafka-option", "sasl.password=one1", "--kafka-option", "sasl.password=two2"]
    outcome = cli("fit", "rows.csv", "-f", "y ~ 1", "-f", "y ~ 1", *twice)
    assert "sasl.password is given twice" in outcome.err and "two2" not in outcome.err


@pytest.mark.parametrize("where", ["day > 2024-01-20", "day > 20240120", "1/20/2024 < day"])
def test_a_date_without_quotes_is_refused(where):
    rows = pd.DataFrame({"y": [1.0, 2.0], "day": pd.to_datetime(["2024-01-01", "2024-02-01"])})
    with pytest.raises(FormulaError, match="in quotes"):
        list(si.run(rows, si.LinearRegression("y ~ 1"), where=where))


@pytest.mark.parametrize("where", ["paid != 'true'", "paid == 'FALSE'", "paid == 'no'"])
def test_truths_match_in_any_spelling(where, tmp_path):
    (path := tmp_path / "rows.csv").write_text("y,paid\n1,true\n2,false\n4,false\n")
    *_, snapshot = si.run(path, si.LinearRegression("y ~ 1"), where=where)
    assert snapshot.estimate == pytest.approx([3])
