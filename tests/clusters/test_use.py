"""Clusters with everything else: ids from any source, limits, warnings, checkpoints, shards, the command."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import streaminfer as si
from streaminfer.cli import main
from streaminfer.errors import ConfigurationError, DataError, LimitError, MergeError
from tests.clusters.panels import assert_errors, batch_errors, codes, fitted, visits

FORMULA = "y ~ x + arm"


def clustered(formula=FORMULA, **settings):
    return si.LinearRegression(formula, **{"cluster": "user"} | settings)


@pytest.mark.parametrize(
    "spell",
    [
        lambda user: 2**60 + user,
        lambda user: user.map(lambda k: f"user-{k}"),
        lambda user: pd.Timestamp("2024-01-01") + pd.to_timedelta(user, unit="D"),
        lambda user: pd.Timestamp("2024-01-01") + pd.to_timedelta(user, unit="h"),
    ],
)
def test_a_user_is_the_same_from_every_source(spell, tmp_path):
    rows = visits(3_000, 60)
    expected = batch_errors(FORMULA, rows)
    rows["user"] = spell(rows.user)
    parts, model = [rows[k::6] for k in range(6)], clustered()
    for row in parts[0].to_dict("records"):
        model.learn_one(row)
    model.learn_many(pl.from_pandas(parts[1]))
    parts[2].to_csv(tmp_path / "rows.csv", index=False)
    parts[3].to_parquet(tmp_path / "rows.parquet")
    parts[4].to_json(
        tmp_path / "rows.jsonl", orient="records", lines=True, date_format="iso", double_precision=15
    )
    for source in (
        *(tmp_path / f"rows.{kind}" for kind in ("csv", "parquet", "jsonl")),
        iter(parts[5].to_dict("records")),
    ):
        *_, snapshot = si.run(source, model)
    assert snapshot.clusters == {"user": 60}
    assert_errors(snapshot, expected)


def test_a_cluster_column_can_be_a_term_but_is_none_by_default(tmp_path):
    rows = visits(2_000)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    *_, snapshot = si.run(tmp_path / "rows.csv", clustered("y ~ x + day", cluster="day"))
    assert_errors(snapshot, batch_errors("y ~ x + day", rows, "day"))
    assert fitted(clustered("y ~ ."), rows[["y", "x", "user"]]).snapshot().terms == ("Intercept", "x")
    bare = clustered(None)
    bare.learn_many(rows[["x", "user"]], rows.y)
    assert bare.snapshot().terms == ("Intercept", "x")
    assert bare.predict_one({"x": 1.0, "user": 3}) == pytest.approx(bare.predict_one({"x": 1.0}))


def test_null_clusters_are_skipped_and_rows_of_no_weight_are_not_counted():
    rows = visits(2_000, 50).astype({"user": float})
    rows.loc[:9, "user"], rows.loc[rows.user == 7, "w"] = np.nan, 0.0
    model = fitted(clustered(weights="w"), rows)
    model.learn_one({"y": 1.0, "x": 1.0, "arm": "a", "w": 1.0})
    assert (model.skipped, model.snapshot().clusters) == (11, {"user": 49})
    assert_errors(model.snapshot(), batch_errors(FORMULA, rows.dropna().query("w > 0"), weights="w"))
    with pytest.raises(DataError, match="'user' has a missing value"):
        clustered(missing="raise").learn_many(rows)
    with pytest.raises(DataError, match="as text or as integers"):
        clustered().learn_many(rows.assign(user=rows.user + 2.0**60))


def test_the_limit_refuses_at_once_and_can_be_raised(tmp_path):
    rows = visits(1_000, 50)
    model = fitted(clustered(max_clusters=45), rows[rows.user < 40])
    for row in rows[rows.user < 45].to_dict("records"):
        model.learn_one(row)
    before, rest = model.snapshot().to_dict(), rows[rows.user >= 45]
    other = fitted(clustered(), rest)
    for call in (
        lambda: model.learn_many(rest),
        lambda: model.learn_one(rest.iloc[0].to_dict()),
        lambda: model.merge(other),
    ):
        with pytest.raises(LimitError, match=r"clusters in 'user'.*max_clusters"):
            call()
    assert model.snapshot().to_dict() == before
    model.save(tmp_path / "model")
    assert fitted(si.load(tmp_path / "model", max_clusters=50), rest).snapshot().clusters == {"user": 50}
    with pytest.raises(LimitError, match="'user' with 'day'"):
        clustered(cluster=["user", "day"], max_clusters=100).learn_many(rows)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"half_life": 100}, "cannot forget"),
        ({"alarms": True}, "alarms"),
        ({"covariance": "hac"}, "covariance of its own"),
        ({"method": "proxrm"}, "averaged iterates"),
        ({"cluster": ["a", "b", "c"]}, "one column, or two"),
        ({"cluster": np.arange(3)}, "column's name"),
        ({"cluster": None, "covariance": "cluster"}, "cluster="),
    ],
)
def test_what_does_not_combine_is_refused(settings, reason):
    with pytest.raises(ConfigurationError, match=reason):
        clustered(**settings)


@pytest.mark.parametrize("cluster", ["user", ["user", "day"]])
def test_a_resumed_run_and_merged_shards_give_the_uninterrupted_result(cluster, tmp_path):
    rows, formula = visits(50_000).sort_values("g", kind="stable"), "y ~ x + arm + g"
    whole = fitted(clustered(formula, cluster=cluster), rows).snapshot()
    fitted(clustered(formula, cluster=cluster), rows[:27_001]).save(tmp_path / "model")
    assert fitted(si.load(tmp_path / "model"), rows[27_001:]).snapshot().to_dict() == whole.to_dict()
    first, second = (
        fitted(clustered(formula, cluster=cluster), part) for part in (rows[25_000:], rows[:25_000])
    )
    merged = first.merge(second).snapshot()
    assert merged.clusters == whole.clusters
    np.testing.assert_allclose(merged.covariance, whole.covariance, rtol=1e-6)
    with pytest.raises(MergeError, match="cluster"):
        first.merge(clustered(formula, cluster="day"))


def test_shards_that_met_the_labels_in_another_order_merge():
    rows = visits(40_000)
    rows["label"] = np.where(rows.logistic, "yes", "no")
    halves = [rows[k::2] for k in (0, 1)]
    halves = [
        pd.concat([half[half.label == first][:1], half])
        for half, first in zip(halves, ("yes", "no"), strict=True)
    ]
    left, right = (fitted(si.LogisticRegression("label ~ x + arm", cluster="user"), half) for half in halves)
    expected = batch_errors("logistic ~ x + arm", pd.concat(halves), family="logistic")
    assert_errors(left.merge(right).snapshot(), expected, 0.005)


def test_groups_constraints_and_averaged_iterates_are_clustered():
    rows = visits(12_000).assign(x=lambda rows: rows.x - 100)
    groups = fitted(si.Grouped(clustered(), by="g"), rows).snapshot()
    assert_errors(groups["g1"], batch_errors(FORMULA, rows[rows.g == "g1"]))
    assert_errors(fitted(clustered(method="proxpr"), rows).snapshot(), batch_errors(FORMULA, rows), 0.05)
    held = fitted(clustered(constraints="x = 0"), rows).snapshot()
    assert held["arm[T.b]"].std_error == pytest.approx(batch_errors("y ~ arm", rows)["arm[T.b]"], rel=0.01)


def test_the_command_takes_two_cluster_columns(tmp_path, capsys):
    rows = visits(3_000)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    arguments = ["fit", str(tmp_path / "rows.csv"), "-f", FORMULA, "--cluster", "user", "--cluster", "day"]
    main([*arguments, "--format", "json"])
    result = json.loads(capsys.readouterr().out)
    assert (result["covariance"], result["clusters"]) == ("cluster", {"user": rows.user.nunique(), "day": 60})
    expected = batch_errors(FORMULA, rows, ["user", "day"])
    assert {t["term"]: t["std_error"] for t in result["terms"]} == pytest.approx(expected.to_dict())
    main(arguments)
    assert "60 clusters in day" in capsys.readouterr().out


def warned(snapshot, code):
    return next(warning for warning in snapshot.warnings if warning.code == code)


def test_few_or_unequal_clusters_bring_a_warning():
    rows = visits(6_000, 200)
    assert not fitted(clustered(), rows).snapshot().warnings
    assert (
        "only 8 clusters"
        in warned(fitted(clustered(), rows[rows.user < 8]).snapshot(), "few-clusters").message
    )
    alone = fitted(clustered("y ~ x"), rows[rows.user == 0]).snapshot()
    assert np.isinf(alone.std_error).all()
    assert "few-clusters" in codes(alone)
    giant = rows.assign(user=rows.user.where(rows.user > 100, rows.user % 2))
    assert "arm[T.b]" in warned(fitted(clustered(), giant).snapshot(), "unequal-clusters").terms
    pilot = rows.assign(arm=np.where(rows.user < 2, "b", "a"))
    assert warned(fitted(clustered(), pilot).snapshot(), "few-clusters").terms == ("arm[T.b]",)


def test_dependence_across_clusters_brings_a_warning():
    rows = visits(40_000, 4_000).sort_values("day").assign(x=lambda rows: rows.x - 100)
    assert "Intercept" in warned(fitted(clustered(), rows).snapshot(), "dependence").terms
    assert "dependence" not in codes(fitted(clustered(cluster=["user", "day"]), rows).snapshot())


def test_a_column_of_ids_among_the_terms_brings_a_hint():
    rows = visits(300, 5_000).astype({"user": str})
    assert "cluster" in warned(fitted(si.LinearRegression("y ~ user"), rows).snapshot(), "id-column").message
    with pytest.raises(LimitError, match=r"absorb it.*cluster"):
        si.LinearRegression("y ~ user", max_levels=100).learn_many(rows)


def test_anytime_intervals_hold_as_users_return():
    rng, wrong = np.random.default_rng(0), {"user": 0, None: 0}
    for _ in range(30):
        activity = rng.pareto(1.5, 300) + 1
        user = rng.choice(300, 4_000, p=activity / activity.sum())
        rows = pd.DataFrame(
            {"user": user, "arm": user % 2, "y": rng.normal(size=300)[user] + rng.normal(size=4_000)}
        )
        for cluster in wrong:
            model = clustered("y ~ arm", cluster=cluster)
            looks = (
                fitted(model, rows[k : k + 1_000]).snapshot(anytime=True) for k in range(0, 4_000, 1_000)
            )
            wrong[cluster] += any(look["arm"].p_value < 0.05 for look in looks)
    # At a rate of 5%, more than 5 of 30 has a chance of 0.3%.
    assert wrong["user"] <= 5 < wrong[None]
