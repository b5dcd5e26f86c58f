"""Effects and the split's check in snapshots, groups, checkpoints, shards, the command and the page."""

import json
import pickle

import numpy as np
import pytest

import streaminfer as si
from streaminfer.cli import main
from streaminfer.errors import ConfigurationError, ConstraintError, MergeError, UnknownTermError
from streaminfer.inference._effects._sample_ratio import sample_ratio
from streaminfer.monitor._metrics import exposition
from tests.clusters.panels import codes, fitted, visits

FORMULA, CONTRAST, LIFT = "y ~ arm * x + g", "g[T.g1] / x", "lift arm[b vs a]"
EVEN = {"arm": {"a": 50, "b": 50}}


@pytest.fixture(scope="module")
def rows():
    return visits(12_000).assign(y=lambda rows: rows.y + 5)


def experiment(**settings):
    defaults = {"cluster": "user", "lift": "arm", "contrasts": CONTRAST, "split": EVEN}
    return si.LinearRegression(FORMULA, **defaults | settings)


def test_single_rows_a_resumed_run_and_merged_shards_agree(rows, tmp_path):
    rows = rows.sort_values(["g", "arm"], ascending=False)
    whole = fitted(experiment(), rows).snapshot()
    assert whole.effects.terms == (LIFT, CONTRAST)
    assert whole.sample_ratio.counts == {"a": 200, "b": 200}
    assert pickle.loads(pickle.dumps(whole)).lift("arm")["b"] == whole.lift("arm")["b"]
    first = experiment()
    for row in rows[:5_001].to_dict("records"):
        first.learn_one(row)
    first.save(tmp_path / "model")
    resumed = fitted(si.load(tmp_path / "model"), rows[5_001:]).snapshot()
    np.testing.assert_allclose(resumed.effects.upper, whole.effects.upper, rtol=1e-9)
    other = experiment(lift=None, split={"arm": {"b": 1, "a": 1}})
    merged = first.merge(fitted(other, rows[5_001:])).snapshot()
    np.testing.assert_allclose(merged.effects.estimate, whole.effects.estimate, rtol=1e-8)
    np.testing.assert_allclose(merged.effects.std_error, whole.effects.std_error, rtol=1e-3)
    assert merged.sample_ratio == resumed.sample_ratio == whole.sample_ratio
    with pytest.raises(MergeError, match="split"):
        first.merge(experiment(split=None))


def test_groups_further_passes_and_dask_report_effects(rows, tmp_path):
    distributed = pytest.importorskip("distributed")
    groups = fitted(si.Grouped(experiment(contrasts=None), by="logistic"), rows).snapshot()
    alone = fitted(experiment(), rows[rows.logistic == 1]).snapshot()
    assert list(groups.values())[1].effects[LIFT].upper == pytest.approx(alone.effects[LIFT].upper)
    whole = fitted(experiment(), rows).snapshot()
    for k in range(3):
        rows[k::3].to_parquet(tmp_path / f"{k}.parquet")
    local = {"processes": False, "n_workers": 1, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.Client(**local, dashboard_address=None) as client:
        sharded = si.distributed.fit(experiment(), str(tmp_path / "*.parquet"), client=client).snapshot()
    *_, again = si.run(rows, experiment(), passes=2)
    for result in (sharded, again):
        np.testing.assert_allclose(result.covariance, whole.covariance, rtol=1e-6)
        np.testing.assert_allclose(result.effects.lower, whole.effects.lower, rtol=1e-3)
        assert result.sample_ratio == whole.sample_ratio


def test_a_late_level_is_waited_for_and_a_wrong_name_refused(rows):
    model = fitted(experiment(), rows[(rows.arm == "a") & (rows.g != "g1")])
    assert {"lift", "contrast"} <= codes(model.snapshot())
    assert not {"lift", "contrast"} & codes(fitted(model, rows).snapshot())
    model = experiment(contrasts="x / intercep")
    with pytest.raises(UnknownTermError, match="Intercept"):
        model.learn_many(rows)
    assert model.n == 0
    with pytest.raises(ConstraintError, match="Cannot read"):
        experiment(contrasts="x /")
    for settings in ({"lift": "arms"}, {"lift": 1}, {"split": {"arm": {"a": 1}}}, {"split": [1, 1]}):
        with pytest.raises(ConfigurationError):
            experiment(**settings)


def test_the_split_counts_clusters_where_there_are_some(rows):
    busy = rows[(rows.arm == "a") | (rows.day < 40)]
    assert "sample-ratio" not in codes(fitted(experiment(), busy).snapshot())
    assert "sample-ratio" in codes(fitted(experiment(cluster=None), busy).snapshot())
    assert "sample-ratio" in codes(
        fitted(experiment(), rows[(rows.arm == "a") | (rows.user < 150)]).snapshot()
    )
    stray = fitted(experiment(), rows.assign(arm=rows.arm.where(rows.user > 0, "c"))).snapshot()
    assert (stray.sample_ratio.others, "sample-ratio" in codes(stray)) == (1, True)


@pytest.mark.parametrize("cluster", [["user", "day"], ["day", "user"]])
def test_of_two_cluster_columns_the_split_counts_the_one_that_was_assigned(rows, cluster):
    assert fitted(experiment(cluster=cluster), rows).snapshot().sample_ratio.counts == {"a": 200, "b": 200}
    lost = rows[(rows.arm == "a") | (rows.user < 150)]
    assert "sample-ratio" in codes(fitted(experiment(cluster=cluster), lost).snapshot())


def test_clusters_that_hold_both_arms_show_a_wrong_split_and_no_false_one(rows):
    rng = np.random.default_rng(0)

    def p_value(share):
        by_row = rows.assign(arm=np.where(rng.random(len(rows)) < share, "a", "b"))
        model = si.LinearRegression("y ~ arm", cluster="day", split=EVEN)
        return fitted(model, by_row).snapshot().sample_ratio.p_value

    assert min(p_value(0.5) for _ in range(10)) > 0.005
    assert p_value(0.6) < 0.001


def test_the_split_s_test_holds_under_repeated_looks():
    rng, shares = np.random.default_rng(0), {"a": 0.9, "b": 0.1}

    def least_p_value(true):
        counts = rng.multinomial(100, [*true, 0.0], 100).cumsum(axis=0)
        return min(sample_ratio("arm", shares, look, "rows").p_value for look in counts)

    assert sum(least_p_value([0.9, 0.1]) < 0.05 for _ in range(300)) <= 15
    assert least_p_value([0.88, 0.12]) < 0.001


def test_the_command_and_the_page_show_effects(rows, tmp_path, capsys):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    expected = fitted(experiment(), rows).snapshot()
    saved, page = str(tmp_path / "model"), tmp_path / "page.html"
    fit = ["fit", str(tmp_path / "rows.csv"), "-f", FORMULA, "--cluster", "user", "--split", "arm=a:50,b:50"]
    effects = ["--lift", "arm", "--contrast", CONTRAST]
    main([*fit, "--checkpoint", saved])
    assert "Split of clusters by arm: a 200, b 200" in capsys.readouterr().out
    for command in (fit, [*fit, "--checkpoint", saved], ["show", saved]):
        main([*command, *effects, "--format", "json"])
        result = json.loads(capsys.readouterr().out)
        assert [row["upper"] for row in result["effects"]] == pytest.approx(expected.effects.upper)
        assert (result["lifts"][0]["reference"], result["sample_ratio"]["units"]) == ("a", "clusters")
    for form in ("table", "csv"):
        main(["show", saved, *effects, "--format", form, "--report", str(page)])
        assert LIFT in capsys.readouterr().out
    assert LIFT in page.read_text(encoding="utf-8")
    history = si.History()
    history.add(expected)
    assert history.band(LIFT).lower == pytest.approx([expected.lift("arm")["b"].lower])
    assert f'streaminfer_effect_lower{{effect="{LIFT}"}}' in exposition({None: expected}, {}).decode()
