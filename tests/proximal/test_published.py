"""The recursions and covariances of Lee, Lee and Won, against a plain loop and closed forms."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import streaminfer as si
from streaminfer.errors import ConfigurationError
from streaminfer.methods import ProxPR, ProxRM
from tests.warned import warned

ROWS, BURN_IN = 3_000, 300
TERMS = {"Intercept", "dep_delay", "distance", "origin[T.JFK]", "origin[T.LGA]"}
LEAST_SQUARES = si.Loss(lambda t, z: (z[:-1] @ t - z[-1]) * z[:-1], lambda t, z: np.outer(z[:-1], z[:-1]))


def fitted(method, x, y, **settings):
    model = si.LinearRegression(method=method, intercept=False, **settings)
    model.learn_many(x, y)
    return model.snapshot()


def simulate(rows, width, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, width))
    return x, x.sum(axis=1) + rng.normal(size=rows)


def plain_loop(x, y, step, decay):
    """The iterates, and the paper's plug-in H and I, after the burn-in."""
    theta, iterates, scores = np.zeros(x.shape[1]), [], []
    for n, (row, target) in enumerate(zip(x, y, strict=True), 1):
        size = step * n**-decay
        scores.append((row @ theta - target) * row)
        theta = np.linalg.solve(np.eye(len(row)) + size * np.outer(row, row), theta + size * target * row)
        iterates.append(theta)
    x, scores = x[BURN_IN:], np.array(scores[BURN_IN:])
    return np.array(iterates[BURN_IN:]), x.T @ x / len(x), scores.T @ scores / len(x)


@pytest.mark.parametrize("custom", [False, True])
@pytest.mark.parametrize("case", ["lyapunov", "decay one", "sandwich", "random scaling"])
def test_the_published_formulas(case, custom):
    x, y = simulate(ROWS, 3)
    x = x @ [[1, 0.5, 0], [0, 1, 0.3], [0, 0, 2]]
    decay = 1.0 if case == "decay one" else 0.6
    iterates, hessian, information = plain_loop(x, y, 10, decay)
    count, kind, estimate = len(iterates), ProxPR, iterates.mean(axis=0)
    if case == "lyapunov":
        kind, estimate = ProxRM, iterates[-1]
        covariance = 10 * ROWS**-0.6 * solve_continuous_lyapunov(hessian, information)
    elif case == "decay one":
        kind, estimate = ProxRM, iterates[-1]
        covariance = 100 * solve_continuous_lyapunov(10 * hessian - np.eye(3) / 2, information) / ROWS
    elif case == "sandwich":
        covariance = np.linalg.inv(hessian) @ information @ np.linalg.inv(hessian) / count
    else:
        gaps = np.cumsum(iterates - estimate, axis=0)
        covariance = gaps.T @ gaps / count**3

    method = kind(10, decay, precondition=False, burn_in=BURN_IN, finite_step_correction=False)
    settings = {"covariance": "random-scaling" if case == "random scaling" else "robust"}
    if custom:
        model = si.MEstimator(LEAST_SQUARES, np.zeros(3), method=method, **settings)
        model.learn_many(np.c_[x, y])
        snapshot = model.snapshot()
    else:
        snapshot = fitted(method, x, y, **settings)
    np.testing.assert_allclose(snapshot.estimate, estimate, atol=1e-9)
    np.testing.assert_allclose(snapshot.covariance, covariance, rtol=1e-6)
    critical = 6.747 if case == "random scaling" else 1.96
    np.testing.assert_allclose((snapshot.upper - estimate) / snapshot.std_error, critical, rtol=1e-3)


@pytest.mark.parametrize("precondition", [False, True])
def test_the_correction_finds_the_last_iterates_true_variance(precondition):
    # For p standard normal columns and unit noise, a step s leaves the variance s / (2 + s p).
    rows, width = 20_000, 100
    x, y = simulate(rows, width)
    size = 10 * rows**-0.6
    corrected = fitted(ProxRM(10, 0.6, precondition), x, y)
    limit = fitted(ProxRM(10, 0.6, precondition, finite_step_correction=False), x, y)
    assert np.mean(corrected.std_error**2) == pytest.approx(size / (2 + size * width), rel=0.1)
    assert np.mean(limit.std_error**2) > 2 * np.mean(corrected.std_error**2)
    assert not corrected.warnings


@pytest.mark.parametrize("kind", [ProxRM, ProxPR])
@pytest.mark.parametrize("step", [0.01, 10])
def test_raw_flights_do_not_converge(flights, kind, step):
    model = si.LinearRegression("arr_delay ~ dep_delay + distance + origin", method=kind(step, 0.6, False))
    model.learn_many(flights.sample(60_000, random_state=0))
    assert warned(model.snapshot()) == {"not-converged": TERMS - {"dep_delay"}}


@pytest.mark.parametrize("kind", [ProxRM, ProxPR])
def test_sound_runs_are_seldom_warned(kind):
    doubted = [bool(fitted(kind(2, 0.6, False), *simulate(10_000, 5, seed)).warnings) for seed in range(40)]
    assert sum(doubted) <= 2


def test_a_start_that_is_not_forgotten_is_warned():
    x, y = simulate(20_000, 2)
    snapshot = fitted(ProxPR(0.1, 0.6, False, burn_in=0), x, y + 100 * x[:, 0])
    assert warned(snapshot) == {"not-converged": {"x0", "x1"}}


def expected_warnings(estimator, step, precondition):
    """Those of the data, which the default method gives too, and the terms that the steps leave far off."""
    sparse = {"sparse": {"dep_delay"}}
    of_the_data = {"Poisson": sparse, "Quantile": sparse | {"ties": set()}}.get(estimator, {})
    if not precondition:  # On raw columns, least squares finds the one strong slope and no more.
        far = TERMS - {"dep_delay"} if estimator == "Linear" else TERMS
    elif step > 1:  # In the other models, the intervals widen enough to allow for such steps.
        far = {
            "Poisson": {"dep_delay", "origin[T.JFK]", "origin[T.LGA]"},
            "Huber": {"dep_delay", "distance"},
        }.get(estimator)
    else:
        far = None
    return of_the_data | ({"not-converged": far} if far else {})


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("step", [1e-3, 1e6])
@pytest.mark.parametrize("estimator", ["Linear", "Logistic", "Poisson", "Gamma", "Huber", "Quantile"])
def test_no_step_size_makes_an_iterate_infinite(flights, estimator, step, precondition):
    table = flights.dropna(subset="arr_delay").sample(5_000, random_state=1)
    table = table.assign(y=table.arr_delay.clip(lower=0) + 0.5 * (estimator == "Gamma"))
    if estimator == "Logistic":
        table["y"] = table.y > 15
    method = ProxRM(step, 0.6, precondition)
    model = getattr(si, f"{estimator}Regression")("y ~ dep_delay + distance + origin", method=method)
    model.learn_many(table)
    snapshot = model.snapshot()
    assert np.isfinite(snapshot.estimate).all()
    expected = expected_warnings(estimator, step, precondition)
    assert warned(snapshot) == expected
    default = type(model)("y ~ dep_delay + distance + origin")
    default.learn_many(table)
    for term in TERMS - expected.get("not-converged", set()):
        gap = abs(snapshot[term].estimate - default.snapshot()[term].estimate)
        assert gap < 4 * snapshot[term].std_error < np.inf, term


@pytest.mark.parametrize(
    ("method", "code", "word"),
    [
        (ProxPR(precondition=False, burn_in=6_000), "not-converged", "burn-in"),
        (ProxPR(burn_in=6_000), "not-converged", "burn-in"),
        (ProxRM(0.3, 1.0, precondition=False), "not-converged", "too small"),
        (ProxRM(decay=0.5), "no-interval", "above 1/2"),
    ],
)
def test_an_estimate_without_an_interval_says_why(method, code, word):
    snapshot = fitted(method, *simulate(5_000, 2))
    np.testing.assert_allclose(snapshot.estimate, 1, atol=0.4)
    assert not np.isfinite(snapshot.upper).any()
    assert warned(snapshot) == {code: set()}
    assert word in snapshot.warnings[0].message


@pytest.mark.parametrize(
    "settings",
    [
        {"step": 0},
        {"step": np.nan},
        {"step": "1"},
        {"step": 0.5},
        {"decay": 1.1},
        {"decay": 0},
        {"burn_in": -1},
        {"burn_in": 0.1},
        {"precondition": "no"},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ConfigurationError, match=next(iter(settings))):
        ProxRM(**settings)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"method": "proxpr", "constraints": "x0 = 1"}, "constraints"),
        ({"method": "proxrm", "half_life": 100}, "forget"),
        ({"method": "proxrm", "covariance": "random-scaling"}, "proxpr"),
        ({"method": "proxrm", "covariance": "hac"}, "proxpr"),
        ({"method": ProxPR(precondition=False), "covariance": "hac"}, "precondition"),
    ],
)
def test_what_has_no_theory_is_refused(settings, reason):
    with pytest.raises(ConfigurationError, match=reason):
        si.LinearRegression(**settings)
