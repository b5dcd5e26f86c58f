"""`streaminfer fit`, `show` and `merge`, run in this process."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.cli._commands import fit, watch
from tests.checkpoints import make

FORMULA = "y ~ a + b + kind"
JSON = ("--format", "json")


def assert_matches(result, batch, tolerance=1e-4):
    assert result["n"] == batch.nobs
    assert {row["term"] for row in result["terms"]} == set(batch.params.index)
    for row in result["terms"]:
        std_error = batch.bse[row["term"]]
        assert abs(row["estimate"] - batch.params[row["term"]]) < tolerance * std_error
        assert row["std_error"] == pytest.approx(std_error, rel=0.03)


def test_the_flights_table(cli, flights):
    flights[["arr_delay", "dep_delay", "distance", "origin"]].to_csv("flights.csv", index=False)
    outcome = cli("fit", "flights.csv", "--formula", "arr_delay ~ dep_delay + distance + origin")
    assert (outcome.code, outcome.err) == (0, "")
    assert all(text in outcome.out for text in ("327,346", "9,430", "1.018478", "0.806303"))


def test_json_lines_and_one_word_about_repeated_looks(cli, table, data):
    outcome = cli("fit", table, "-f", FORMULA, "--every", 3000, "--level", 0.9, *JSON)
    assert [(line["n"], line["level"]) for line in outcome.lines] == [(3000, 0.9), (6000, 0.9), (9000, 0.9)]
    assert_matches(outcome.lines[-1], smf.ols(FORMULA, data).fit(cov_type="HC0"))
    assert outcome.err.count("--anytime") == 1
    outcome = cli("fit", table, "-f", FORMULA, "--every", 5000, "--anytime", *JSON)
    assert [(line["n"], line["anytime"]) for line in outcome.lines] == [(5000, True), (9000, True)]
    assert outcome.err == ""


def test_model_flags_reach_the_model(cli, table, data):
    outcome = cli(
        "fit", table, "-f", "label ~ a", "--model", "logistic", "--event", "no", "--passes", 3, *JSON
    )
    logit = smf.logit("no ~ a", data.assign(no=(data["label"] == "no") * 1)).fit(cov_type="HC0", disp=False)
    assert_matches(outcome.lines[0], logit, 0.01)

    data.assign(w=data["b"] ** 2 + 0.1).to_csv("weighted.csv", index=False)
    outcome = cli("fit", "weighted.csv", "-f", "y ~ a", "--weights", "w", "--covariance", "classical", *JSON)
    assert_matches(outcome.lines[0], smf.wls("y ~ a", data, weights=data["b"] ** 2 + 0.1).fit())

    outcome = cli(
        "fit", table, "-f", "y ~ a + b", "--constraint", "a = b", "--constraint", "Intercept = 1", *JSON
    )
    batch = smf.glm("y ~ a + b", data, family=sm.families.Gaussian()).fit_constrained("a = b, Intercept = 1")
    np.testing.assert_allclose(
        [row["estimate"] for row in outcome.lines[0]["terms"]], batch.params, atol=1e-6
    )

    outcome = cli("fit", table, "-f", "y ~ 1", "--model", "quantile", "--quantile", 0.9, *JSON)
    assert outcome.lines[0]["terms"][0]["estimate"] == pytest.approx(data["y"].quantile(0.9), abs=0.05)


def test_groups_get_a_line_each(cli, table, data):
    outcome = cli("fit", table, "-f", "y ~ a", "--by", "kind", "--checkpoint", "c", *JSON)
    assert [(line["by"], line["group"]) for line in outcome.lines] == [("kind", kind) for kind in "pqr"]
    for line in outcome.lines:
        assert_matches(line, smf.ols("y ~ a", data[data["kind"] == line["group"]]).fit(cov_type="HC0"))
    assert cli("show", "c", *JSON).out == outcome.out
    assert "kind = q\nlinear" in cli("show", "c").out


def test_an_alarm_is_an_event_on_a_snapshot_line(cli, table):
    outcome = cli("fit", table, "-f", "jumpy ~ a", "--alarms", "--every", 3000, *JSON)
    assert outcome.code == 0 and "alarm at row" in outcome.err
    assert [line["n"] for line in outcome.lines] == [3000, 6000, 9000]
    assert [[(e["type"], e["terms"]) for e in line.get("events", [])] for line in outcome.lines] == [
        [],
        [("alarm", ["a"])],
        [],
    ]
    arguments = (
        "fit",
        table,
        "-f",
        "jumpy ~ a",
        "--exit-on-alarm",
        "--every",
        3000,
        "--checkpoint",
        "c",
        *JSON,
    )
    stopped, resumed = cli(*arguments), cli(*arguments)
    assert (stopped.code, [line["n"] for line in stopped.lines]) == (3, [3000, 6000])
    assert (resumed.code, [line["n"] for line in resumed.lines]) == (0, [9000])


@pytest.mark.parametrize("form", ["table", "json", "csv"])
def test_names_from_the_data_stay_text(cli, form):
    rows = "".join(f"{i % 5},{i % 7},{i % 3},@g\x1b[2J,l\x9b\x07{i % 2}\n" for i in range(60))
    Path("odd.csv").write_text("y,=cmd(),-x,group,level\n" + rows, encoding="utf-8")
    outcome = cli("fit", "odd.csv", "-f", "y ~ .", "--by", "group", "--format", form, "--delimiter", ",")
    assert outcome.code == 0
    assert (outcome.out + outcome.err).replace("\n", "").isprintable()
    if form == "csv":
        rows = list(csv.DictReader(io.StringIO(outcome.out)))
        assert len(rows) == 4 and rows[0]["group"].startswith("'@g")
        assert not any(row["term"].startswith(("=", "-")) for row in rows)
        assert all(float(row["lower"]) < float(row["upper"]) for row in rows)


def test_csv_has_one_header_and_its_warnings_on_standard_error(cli, table):
    outcome = cli("fit", table, "-f", "y ~ a + I(2 * a)", "--format", "csv", "--every", 4500)
    rows = list(csv.DictReader(io.StringIO(outcome.out)))
    assert [row["n"] for row in rows] == ["4500"] * 3 + ["9000"] * 3
    assert rows[1]["std_error"] == "" and outcome.err.count("unidentified") == 1


FILES = {
    "empty.csv": "",
    "header.csv": "y,x\n",
    "gaps.csv": "y,x\n1,\n2,\n",
    "ids.csv": "y,id\n" + "".join(f"{i},u{i}\n" for i in range(5000)),
    "good.csv": "y,x\n1,1\n-2,3\n4,4\n",
}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("empty.csv -f y~x", "empty.csv"),
        ("header.csv -f y~x", "no rows in header.csv"),
        ("gaps.csv -f y~x --checkpoint new", "no value in 'x'"),
        ("gaps.csv -f y~x --missing raise", "line 2"),
        ("ids.csv -f y~id", "ID column"),
        ("ids.csv -f y~1 --by id", "ID column"),
        ("ids.csv -f y~idd --checkpoint new", "Did you mean 'id'"),
        ("absent\x1b[2J.csv -f y~x", r"absent\x1b[2J.csv"),
        ("good.csv", "--formula"),
        ("good.csv -f y~x+", "formula"),
        ("good.csv -f y~x --model poisson", "good.csv, line 3"),
        ("good.csv -f y~x --model probit", "probit"),
        ("good.csv -f y~x --method proxy", "Did you mean"),
        ("good.csv -f y~x --quantile 0.9", "--model quantile"),
        ("good.csv -f y~x --level 95", "level"),
        ("good.csv -f y~x --every often", "often"),
        ("good.csv -f y~x --anytime --half-life 100", "half_life"),
        ("good.csv -f y~x --passes 2 --half-life 100", "passes"),
        ("good.csv -f y~x --constraint z>=0", "'z'"),
        ("good.csv -f y~x --checkpoint good.csv", "not a streaminfer checkpoint"),
        ("good.csv -f y~x --report good.csv", "would replace"),
        ("good.csv -f y~x --report no/where.html", "Cannot write"),
        ("good.csv -f y~x --workers 2 --every 5", "--every cannot"),
        ("good.csv -f y~x --kafka-option hunter2", "KEY=VALUE"),
        ("good.csv -f y~x --kafka-config absent", "absent"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, arguments, words):
    for name, text in FILES.items():
        Path(name).write_text(text)
    outcome = cli("fit", *arguments.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert outcome.err.startswith("Error: ") and outcome.err.count("Error") == 1
    assert words in outcome.err and "hunter2" not in outcome.err
    assert Path("good.csv").read_text() == FILES["good.csv"] and not Path("new").exists()


def test_a_limit_can_be_raised_on_resuming(cli):
    Path("late.csv").write_text("y,g\n" + "".join(f"{i % 7},g{i // 100}\n" for i in range(500)))
    arguments = ("fit", "late.csv", "-f", "y ~ g", "--every", 100, "--checkpoint", "c", *JSON)
    assert cli(*arguments, "--max-levels", 3).code == 2
    assert [line["n"] for line in cli(*arguments).lines] == [400, 500]


def test_merge_gives_the_fit_of_all_rows(cli, data):
    for kind, rows in data.groupby("kind"):
        rows.to_csv(f"{kind}.csv", index=False)
        cli("fit", f"{kind}.csv", "-f", FORMULA, "--checkpoint", kind)
    merged = cli("merge", "r", "p", "q", "--output", "all", *JSON)
    assert merged.lines == cli("show", "all", *JSON).lines
    batch = smf.ols(FORMULA, data).fit(cov_type="HC0")
    assert_matches(merged.lines[0], batch)
    assert_matches(cli("fit", "p.csv", "q.csv", "r.csv", "-f", FORMULA, *JSON).lines[0], batch)

    cli("fit", "p.csv", "-f", "y ~ a", "--checkpoint", "other")
    for arguments, words in (("p other -o x", "formula"), ("p ./p -o x", "twice"), ("p q -o p.csv", "not a")):
        outcome = cli("merge", *arguments.split())
        assert outcome.code == 2 and words in outcome.err and not Path("x").exists()


def test_show_needs_no_functions(cli):
    model = make.MODELS["m-estimator"]()
    make.learn("m-estimator", model, 0, 500)
    model.save("custom")
    assert cli("show", "custom").out == f"{model.snapshot()}\n"
    assert cli("show", "custom", *JSON).lines == [model.snapshot().to_dict()]
    assert cli("show", "custom", "--level", 0.9).code == 2
    si.LinearRegression(alarms=si.DriftAlarms(on_alarm=print)).save("watched")
    assert cli("show", "watched", "--level", 0.9, *JSON).lines[0]["n"] == 0


def test_a_report_has_a_history_without_every(cli, table, monkeypatch):
    monkeypatch.setattr("streaminfer.cli._watch._DOUBLING_COST_SECONDS", 60.0)
    histories, write = [], si.monitor.write_report
    monkeypatch.setattr(
        si.monitor, "write_report", lambda *given: (histories.append(given[2]), write(*given))
    )
    outcome = cli("fit", table, "-f", FORMULA, "--report", "report.html", *JSON)
    rows = histories[0].band("a").rows
    assert np.diff(rows).max() < 500 and rows[-1] == 9000
    assert "kind[T.q]" in Path("report.html").read_text()
    assert outcome.lines == cli("fit", table, "-f", FORMULA, *JSON).lines


@pytest.mark.parametrize("command", [fit, watch], ids=["fit", "watch"])
def test_the_manual_lists_every_flag(command):
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
    flags = [name for flag in command.params for name in flag.opts if name.startswith("--")]
    assert [name for name in flags if f"`{name}" not in manual] == []
