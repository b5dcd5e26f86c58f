"""Without safeguards, each method follows its paper's recursion, written out here in plain NumPy."""

import numpy as np
import pytest
from scipy.optimize import brentq

import streaminfer as si
from streaminfer.methods._sqp._sketch import kaczmarz
from tests.sqp.problems import BYRDSPHR, HS7, HS48


def kkt_solve(matrix, jacobian, gradient, values):
    system = np.block([[matrix, jacobian.T], [jacobian, np.zeros((len(values),) * 2)]])
    return np.split(np.linalg.solve(system, -np.concatenate([gradient, values])), [len(gradient)])


def iterates(problem, method, samples):
    model = problem.model(method)
    for z in samples:
        model.learn_one(z)
        yield model._core.state.iterate


def test_stosqp_is_na_and_mahoneys_algorithm():
    samples, curve = HS7.noise(0.01, 40, np.random.default_rng(0)), HS7.constraint
    method = si.methods.StoSQP(0.5, 0.6, output="last", adaptivity=None, safeguards=False)
    x, dual, hessians, shifts = np.array(HS7.start), np.zeros(1), [], 0
    for t, (z, iterate) in enumerate(zip(samples, iterates(HS7, method, samples), strict=True), start=1):
        jacobian, matrix = curve.jac(x), np.mean(hessians, axis=0) if hessians else np.eye(2)
        tangent = np.array([-jacobian[0, 1], jacobian[0, 0]]) / np.linalg.norm(jacobian)
        if (least := tangent @ matrix @ tangent) < 0:
            matrix, shifts = matrix + (0.1 - least) * np.eye(2), shifts + 1
        dx, dy = kkt_solve(matrix, jacobian, HS7.gradient(x) + z[0] + dual @ jacobian, [curve.fun(x)])
        hessians.append(HS7.hessian(x) + z[1] + curve.hess(x, dual))
        x, dual = x + 0.5 * t**-0.6 * dx, dual + 0.5 * t**-0.6 * dy
        np.testing.assert_allclose(
            np.append(iterate.theta, iterate.multipliers), np.append(x, dual), rtol=1e-6
        )
    assert shifts


def test_merit_sqp_is_curtis_oneill_and_robinsons_algorithm():
    samples, curve = BYRDSPHR.noise(0.01, 60, np.random.default_rng(0)), BYRDSPHR.constraint
    beta, loss_slope, bend = 0.7, 1.0, 4.0
    method = si.methods.MeritSQP(beta, 0, output="last", lipschitz=(loss_slope, bend), safeguards=False)
    x, tau, xi = np.array([2.0, 1.0, -0.5]), 1.0, 1.0
    model = si.MEstimator(BYRDSPHR.loss, x, method=method, constraints=curve)
    for z in samples:
        g, c = BYRDSPHR.gradient(x) + z[0], curve.fun(x)
        d, violation = kkt_solve(np.eye(3), curve.jac(x), g, c)[0], np.abs(c).sum()
        trial = np.inf if g @ d + d @ d <= 0 else 0.5 * violation / (g @ d + d @ d)
        tau = tau if tau <= trial else 0.99 * trial
        decrease = violation - tau * (g @ d + d @ d / 2)
        xi = xi if xi <= decrease / (tau * d @ d) else 0.99 * decrease / (tau * d @ d)
        scale = tau * loss_slope + bend
        hat, least = beta * decrease / (scale * d @ d), beta * xi * tau / scale
        hat, tilde = np.clip([hat, hat - 4 * violation / (scale * d @ d)], least, least + 1e4 * beta**2)
        x = x + (hat if hat < 1 else 1 if tilde <= 1 else tilde) * d
        model.learn_one(z)
    assert tau < 1 and xi < 1
    np.testing.assert_allclose(model.snapshot().estimate, x, rtol=1e-6)


def test_decomposed_sqp_is_berahas_and_others_algorithm():
    samples, curve = HS7.noise(0.01, 60, np.random.default_rng(0)), HS7.constraint
    beta, loss_slope, bend, omega = 0.8, 2.0, 20.0, 0.01
    method = si.methods.DecomposedSQP(
        beta, 0, output="last", lipschitz=(loss_slope, bend), normal_radius=omega, safeguards=False
    )
    x, tau, xi, chi, zeta, cut = np.array(HS7.start), 1.0, 1.0, 1e-3, 1e3, 0
    for z, iterate in zip(samples, iterates(HS7, method, samples), strict=True):
        g, c, (row,) = HS7.gradient(x) + z[0], curve.fun(x), curve.jac(x)
        v = -c * row * min(1 / (row @ row), omega)
        cut += omega < 1 / (row @ row)
        u = kkt_solve(np.eye(2), row[None], g + v, [0.0])[0]
        d, gain = u + v, abs(c) - abs(c + row @ v)
        trial = np.inf if g @ d + u @ u <= 0 else 0.5 * gain / (g @ d + u @ u)
        tau = tau if tau <= trial else min(0.99 * tau, trial)
        if u @ u >= chi * v @ v and d @ d / 2 < zeta * u @ u / 4:
            chi, zeta = 1.01 * chi, 0.99 * zeta
        decrease, weight = gain - tau * g @ d, tau if u @ u >= chi * v @ v else 1.0
        xi = xi if xi <= decrease / (weight * d @ d) else min(0.99 * xi, decrease / (weight * d @ d))
        scale = (tau * loss_slope + bend) * d @ d
        alpha = max(min(beta * decrease / scale, 1), (beta * decrease - 2 * abs(c)) / scale)
        least = beta * xi * weight / (tau * loss_slope + bend)
        x = x + np.clip(alpha, least, least + 1e4 * beta**2) * d
        np.testing.assert_allclose(iterate.theta, x, rtol=1e-5, atol=1e-8)
    assert cut


def test_lipschitz_constants_are_estimated_at_the_start():
    method = si.methods.MeritSQP(1, 0, output="last", safeguards=False)
    for problem, expected in ((HS48, (4.0, 0.0)), (BYRDSPHR, (0.0, 4.0))):
        *_, last = iterates(problem, method, problem.noise(1e-6, 12, np.random.default_rng(0)))
        assert (last.merit.loss_lipschitz, last.merit.jacobian_lipschitz) == pytest.approx(expected, abs=0.01)


def test_the_plug_in_covariance_of_primal_and_dual_iterates():
    count, matrix = 2000, np.asarray(HS48.constraint.A, dtype=float)
    snap = HS48.run(si.methods.StoSQP(2, 0.6, output="last", safeguards=False), 0.01, count, seed=0)
    inverse = np.linalg.inv(np.block([[HS48.hessian(None), matrix.T], [matrix, np.zeros((2, 2))]]))[:, :5]
    expected = np.sqrt(np.diag(inverse @ (0.01 * (np.eye(5) + 1)) @ inverse.T) * count**-0.6)
    # A standard deviation from 1,000 samples or more errs by 2.2%.
    np.testing.assert_allclose(
        [*snap.std_error, *(row.std_error for row in snap.constraints)], expected, rtol=0.1
    )


def test_kaczmarz_converges_to_the_solution():
    rng = np.random.default_rng(0)
    system, target = rng.normal(size=(6, 6)) + 4 * np.eye(6), rng.normal(size=6)
    solution = np.zeros(6)
    kaczmarz(system, target, 5000, 1, solution)
    np.testing.assert_allclose(solution, np.linalg.solve(system, target))


def test_the_random_output_is_an_earlier_iterate_drawn_uniformly():
    samples, positions = HS48.noise(0.01, 40, np.random.default_rng(0)), []
    for seed in range(60):
        model = HS48.model(
            si.methods.MeritSQP(0.5, 0, output="random", lipschitz=(4, 0), safeguards=False, seed=seed)
        )
        path = []
        for z in samples:
            path.append(model._core.state.iterate.theta.tolist())
            model.learn_one(z)
        positions.append(path.index(model.snapshot().estimate.tolist()))
    assert np.mean(positions) == pytest.approx(19.5, abs=3 * 11.5 / 60**0.5)


def test_decomposed_sqp_stops_at_the_least_violation():
    loss = si.Loss(lambda x, z: x - z, lambda x, z: np.eye(2))
    method = si.methods.DecomposedSQP(1, 0, output="last", safeguards=False)
    model = si.MEstimator(loss, [3.0, 3.0], method=method, constraints=["x0 + x1 = 1", "2*x0 + 2*x1 = 6"])
    model.learn_many(np.zeros((100, 2)))
    snap = model.snapshot()
    least = brentq(lambda total: (total - 1) + 2 * (2 * total - 6), 0, 9)
    assert snap.estimate.sum() == pytest.approx(least, abs=1e-6)
    assert [warning.code for warning in snap.warnings] == ["infeasible"]
