"""Categories that come as codes, in chunks and batches that each have a dictionary of their own."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import streaminfer as si


def chunk(rng, levels):
    codes = pa.array(rng.integers(len(levels), size=1500), pa.int8())
    group = pa.DictionaryArray.from_arrays(codes, pa.array(levels, pa.string()))
    return pa.table({"y": rng.normal(size=1500), "x": rng.normal(size=1500), "group": group})


@pytest.mark.parametrize(
    "dictionaries",
    [
        [["a", None, "b"], ["c", "b", None, "a"], [None]],
        [[f"a{i}" for i in range(70)], [f"b{i}" for i in range(70)]],
    ],
    ids=["null entries", "more levels than the codes' type holds"],
)
@pytest.mark.parametrize(("formula", "cluster"), [("y ~ x + group", None), ("y ~ x", "group")])
def test_chunks_join_whatever_their_dictionaries(dictionaries, formula, cluster):
    rng = np.random.default_rng(0)
    table = pa.concat_tables([chunk(rng, levels) for levels in dictionaries])
    model = si.LinearRegression(formula, **({"cluster": cluster} if cluster else {"covariance": "classical"}))
    model.learn_many(table)
    rows = pd.DataFrame(table.to_pydict()).dropna()
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": rows.group.factorize()[0]}} if cluster else {}
    theirs, snap = smf.ols(formula, rows).fit(**errors), model.snapshot()
    ours = snap.to_pandas().loc[theirs.params.index]
    assert (snap.n, snap.skipped) == (len(rows), len(table) - len(rows))
    np.testing.assert_allclose(ours.estimate, theirs.params, atol=1e-10)
    np.testing.assert_allclose(ours.std_error, theirs.bse, rtol=1e-8)


def test_the_limit_on_levels_counts_each_level_once_over_all_batches():
    rng, levels = np.random.default_rng(0), [f"a{i}" for i in range(100)]
    model = si.LinearRegression("y ~ group", max_levels=50)
    model.learn_many(chunk(rng, levels[:30] * 2))
    with pytest.raises(si.errors.LimitError, match="has 100 different values in 3,000 rows"):
        model.learn_many(chunk(rng, levels))
    assert len(model.snapshot().terms) == 30
