"""What holds for every supported pair of loss and method. What is newly registered joins by itself."""

import functools
import pickle

import numpy as np
import pytest

import streaminfer as si
from streaminfer import methods
from streaminfer._block import Block
from streaminfer.errors import CallableError, ConfigurationError, DataError
from streaminfer.families._base import Family
from streaminfer.families._registry import FAMILIES, estimator_name
from streaminfer.methods import _registry
from streaminfer.methods._proximal._proxrm import implicit_step, sweep_rows
from tests.warned import warned

# Each family at its defaults, and at each setting that brings another loss.
REGRESSIONS = {estimator_name(family): (family, {}) for family in FAMILIES.values()} | {
    "probit": (FAMILIES["logistic"], {"link": "probit"}),
    "cloglog": (FAMILIES["logistic"], {"link": "cloglog"}),
    "given alpha": (FAMILIES["negative-binomial"], {"alpha": 0.5}),
}
LOSSES = {name: family.of(**settings) for name, (family, settings) in REGRESSIONS.items()}
OF_ONE_PREDICTOR = [name for name, loss in LOSSES.items() if not loss.joint]
# Each stream is longer than its first block or buffer.
ROWS, SAMPLES = 5_500, 2_130
TRUTH = {"Intercept": 0.2, "a": 0.6, "b": 0.4, "group[T.q]": -0.3, "alpha": 0.5}
CONSTRAINTS = [None, "a + b = 1", "a >= 0"]
METHODS = {name: name for name in _registry.METHODS} | {
    "published proxrm": methods.ProxRM(step=2, decay=0.7, precondition=False),
    "published merit-sqp": methods.MeritSQP(safeguards=False),
    "published decomposed-sqp": methods.DecomposedSQP(0.7, 0.7, safeguards=False),
    "published proxpr": methods.ProxPR(step=2, decay=0.7, precondition=False),
}


def gradient(theta, z):
    return (np.exp(z[:-1] @ theta) - z[-1]) * z[:-1]


def hessian(theta, z):
    return np.exp(z[:-1] @ theta) * z[:-1] * z[:-1, None]


LOSS = si.Loss(gradient, hessian)


@functools.cache
def stream(estimator):
    rng = np.random.default_rng(0)
    if estimator == "MEstimator":
        x = rng.normal(size=(SAMPLES, 2)) / 2
        return np.c_[x, rng.poisson(np.exp(x @ [0.6, 0.4]))]
    a, b, group = rng.normal(size=ROWS) / 2, rng.normal(size=ROWS) / 2, rng.choice(["q", "p"], ROWS)
    eta = 0.2 + 0.6 * a + 0.4 * b - 0.3 * (group == "q")
    return {"a": a, "b": b, "group": group, "y": LOSSES[estimator].simulate(eta, rng)}


def build(estimator, method):
    """The model under the first of `CONSTRAINTS` that the method accepts; None if it accepts none."""
    for constraints in CONSTRAINTS:
        settings = {"method": METHODS[method], "constraints": constraints}
        try:
            if estimator == "MEstimator":
                return si.MEstimator(LOSS, [0.0, 0.0], names=["a", "b"], **settings)
            family, own = REGRESSIONS[estimator]
            return getattr(si, estimator_name(family))("y ~ a + b + group", **own, **settings)
        except ConfigurationError:
            continue
    return None


def stream_of(model):
    return stream(
        next((name for name, loss in LOSSES.items() if loss == getattr(model, "_loss", None)), "MEstimator")
    )


def learn(model, start, stop):
    data = stream_of(model)
    if isinstance(model, si.MEstimator):
        model.learn_many(data[start:stop])
    else:
        model.learn_many({name: column[start:stop] for name, column in data.items()})


def row(model, index):
    data = stream_of(model)
    if isinstance(model, si.MEstimator):
        return data[index]
    return {name: column[index].item() for name, column in data.items()}


@functools.cache
def whole(estimator, method):
    """The result of one call."""
    model = build(estimator, method)
    learn(model, 0, None)
    return model.snapshot()


def assert_same(snapshot, expected):
    assert (snapshot.n, snapshot.terms) == (expected.n, expected.terms)
    assert np.all(np.abs(snapshot.estimate - expected.estimate) <= 1e-6 * expected.std_error)
    np.testing.assert_allclose(snapshot.std_error, expected.std_error, rtol=1e-6)
    assert snapshot.warnings == expected.warnings


PAIRS = [(e, m) for e in (*REGRESSIONS, "MEstimator") for m in METHODS if build(e, m) is not None]
every_pair = pytest.mark.parametrize(("estimator", "method"), PAIRS)


def test_every_estimator_and_method_takes_part():
    regressions = {name for name in si.__all__ if name.endswith("Regression")}
    assert {estimator for estimator, _ in PAIRS} == {*regressions, *REGRESSIONS, "MEstimator"}
    assert {method for _, method in PAIRS} == set(METHODS)


@every_pair
def test_the_estimate_is_within_four_standard_errors_of_the_truth(estimator, method):
    for term in whole(estimator, method):
        assert abs(term.estimate - TRUTH[term.term.rpartition(":")[2]]) < 4 * term.std_error < 0.8


@every_pair
def test_nothing_but_the_rows_and_their_order_matters(estimator, method, tmp_path):
    """Cuts, snapshots, predictions, refused calls, pickles and checkpoints, early and late."""
    model = build(estimator, method)
    custom = isinstance(model, si.MEstimator)
    cuts = [1, 2_060] if custom else [33, 3_999, 4_517]
    done = 0
    for cut in cuts:
        learn(model, done, cut)
        assert model.snapshot().n == cut
        good = row(model, cut)
        if custom:
            with pytest.raises(CallableError):
                model.learn_many([good, good * np.nan])
        else:
            assert model.predict_one(good) is not None
            with pytest.raises(DataError):
                model.learn_many(
                    {name: [value, np.inf if name == "a" else value] for name, value in good.items()}
                )
        model = pickle.loads(pickle.dumps(model))
        model.learn_one(good)
        model.save(tmp_path / "model")
        model = si.load(tmp_path / "model", **({"loss": LOSS} if custom else {}))
        done = cut + 1
    learn(model, done, None)
    assert_same(model.snapshot(), whole(estimator, method))


@every_pair
def test_no_row_and_one_row_give_no_interval(estimator, method):
    model = build(estimator, method)
    assert warned(model.snapshot()) == {"no-data": set()}
    model.learn_one(row(model, 0))
    snapshot = model.snapshot()
    named = warned(snapshot)
    # A regression's one row identifies no term. A custom loss's one Hessian may, but on too few rows.
    reasons = ["unidentified", "sparse"] if estimator == "MEstimator" else ["unidentified"]
    assert set().union(*(named.get(code, ()) for code in reasons)) == set(snapshot.terms)
    assert not np.isfinite(snapshot.upper - snapshot.lower).any()


@pytest.mark.parametrize("estimator", [name for name, loss in LOSSES.items() if not loss.scaled])
def test_clustered_shards_merge_through_checkpoints(estimator, tmp_path):
    family, settings = REGRESSIONS[estimator]
    data, models = stream(estimator) | {"user": np.arange(ROWS) % 400}, []
    for part in (slice(None), slice(4_300), slice(4_300, None)):
        model = getattr(si, estimator_name(family))("y ~ a + b + group", cluster="user", **settings)
        model.learn_many({name: column[part] for name, column in data.items()})
        model.save(tmp_path / "model")
        models.append(si.load(tmp_path / "model"))
    expected, merged = models[0].snapshot(), models[1].merge(models[2]).snapshot()
    assert (merged.n, merged.terms, merged.clusters) == (ROWS, expected.terms, {"user": 400})
    assert np.all(np.abs(merged.estimate - expected.estimate) <= 0.02 * expected.std_error)
    np.testing.assert_allclose(merged.std_error, expected.std_error, rtol=0.01)


def predictor_loss(estimator) -> Family:
    return LOSSES[estimator].at(0.7)


@pytest.mark.parametrize("estimator", OF_ONE_PREDICTOR)
def test_derivatives_agree_with_finite_differences(estimator):
    loss, y, step = predictor_loss(estimator), stream(estimator)["y"][:200], 1e-6
    eta = np.random.default_rng(1).normal(size=200) * 2
    first, second = loss.derivatives(eta, y)
    slopes = (loss.value(eta + step, y) - loss.value(eta - step, y)) / (2 * step)
    bends = (loss.derivatives(eta + step, y)[0] - loss.derivatives(eta - step, y)[0]) / (2 * step)
    np.testing.assert_allclose(first, slopes, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(second, bends, rtol=1e-6, atol=1e-7)
    scalars = [loss.scalar(*pair, *loss.parameters) for pair in zip(eta, y, strict=True)]
    np.testing.assert_allclose(scalars, np.c_[first, second], rtol=1e-10, atol=1e-14)


def test_a_custom_hessian_agrees_with_finite_differences():
    theta = np.array([0.3, -0.8])
    for z in stream("MEstimator")[:20]:
        np.testing.assert_allclose(si.Loss(gradient).hessian(theta, z), hessian(theta, z), atol=1e-8)


@pytest.mark.parametrize("metric", [None, np.array([[2.0, 0.5], [0.5, 1.0]])])
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3, 1e6])
@pytest.mark.parametrize("estimator", OF_ONE_PREDICTOR)
def test_each_implicit_step_is_optimal(estimator, size, metric):
    loss, data, rng = predictor_loss(estimator), stream(estimator), np.random.default_rng(2)
    rows = Block(np.c_[data["a"], data["b"]], data["y"], rng.uniform(0.5, 2, ROWS), rng.normal(size=ROWS))[
        :50
    ]
    for index in range(len(rows)):
        one, start = rows[index : index + 1], 8 * rng.normal(size=2)
        end = sweep_rows(loss, one, start, np.array([size]), metric).end
        score = one.x.T @ (one.weights * loss.derivatives(one.predictor(end), one.y)[0])
        step = -size * (score if metric is None else metric @ score)
        np.testing.assert_allclose(end - start, step, rtol=1e-7, atol=1e-12 * (1 + size))


@pytest.mark.parametrize("basis", [None, np.array([[1.0, 0.5], [0.0, 2.0]])])
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3, 1e6])
def test_each_implicit_step_on_a_custom_loss_is_optimal(size, basis):
    rng, metric = np.random.default_rng(3), np.eye(2) if basis is None else basis @ basis.T
    for z in stream("MEstimator")[:30]:
        start = 4 * rng.normal(size=2)
        end = implicit_step(LOSS, z, start, size, basis, False).end
        step = -size * metric @ gradient(end, z)
        np.testing.assert_allclose(end - start, step, rtol=1e-6, atol=1e-9 * (1 + size))
