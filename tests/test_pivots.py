import numpy as np
import pytest
from scipy import integrate, special, stats

from streaminfer.inference._pivots import DEFAULT_ANYTIME_ROWS, Anytime, Normal, RandomScaling, Student

PIVOTS = [Normal(), Student(7), RandomScaling(), Anytime(500, 10_000, 3), Anytime(10**6, 10_000, 3, 31)]


@pytest.mark.parametrize("pivot", PIVOTS, ids=repr)
@pytest.mark.parametrize("level", [0.3, 0.9, 0.95, 0.999999])
def test_p_values_agree_with_intervals_and_joint_tests(pivot, level):
    critical = pivot.critical_value(level)
    np.testing.assert_allclose(pivot.p_values(np.array([-critical, critical])), 1 - level, rtol=1e-7)
    assert pivot.joint_p_value(critical**2, 1) == pytest.approx(1 - level, rel=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pivot", PIVOTS, ids=repr)
def test_extreme_ratios(pivot):
    p_values = pivot.p_values(np.array([0, 1e-300, 1e300, np.inf, np.nan]))
    np.testing.assert_allclose(p_values, [1, 1, 0, 0, np.nan], atol=1e-12)


def test_normal_and_t_are_scipys():
    assert Normal().critical_value(0.99) == pytest.approx(stats.norm.isf(0.005))
    assert Student(7).critical_value(0.99) == pytest.approx(stats.t.isf(0.005, 7))
    assert Student(20).joint_p_value(9, 3) == pytest.approx(stats.f.sf(3, 3, 20))
    assert Student(20, hotelling=True).joint_p_value(9, 3) == pytest.approx(stats.f.sf(2.7, 3, 18))


@pytest.mark.parametrize(("level", "printed"), [(0.8, 3.875), (0.9, 5.323), (0.95, 6.747), (0.98, 8.613)])
def test_random_scaling_matches_abadir_and_paruolo(level, printed):
    assert RandomScaling().critical_value(level) == pytest.approx(printed, abs=6e-4)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("ratio", [0.05, 1.0, 12.0, 60.0])
def test_random_scaling_matches_adaptive_quadrature(ratio):
    def integrand(phi):
        return np.sqrt(ratio / np.sin(phi) / np.sinh(ratio / np.sin(phi)))

    expected = 2 / np.pi * integrate.quad(integrand, 0, np.pi / 2, epsabs=0, epsrel=1e-11)[0]
    assert RandomScaling().p_values(np.array([ratio]))[0] == pytest.approx(expected, rel=1e-8, abs=0)


def test_joint_random_scaling_test_holds_its_level_on_random_walks():
    runs, steps, count = 3_000, 200, 3
    walks = np.random.default_rng(0).standard_normal((runs, steps, count)).cumsum(axis=1)
    bridges = walks - np.arange(1, steps + 1)[:, None] / steps * walks[:, -1:]
    scales = np.linalg.inv(bridges.swapaxes(1, 2) @ bridges / steps)
    statistics = np.einsum("ri,rij,rj->r", walks[:, -1], scales, walks[:, -1])
    p_value = RandomScaling().joint_p_value(np.quantile(statistics, 0.95), count)
    assert p_value == pytest.approx(0.05, abs=3.5 * np.sqrt(0.05 * 0.95 / runs))


@pytest.mark.parametrize("tuned_for", [1_000, DEFAULT_ANYTIME_ROWS, 10**7])
def test_anytime_is_the_published_boundary_and_not_much_wider(tuned_for):
    g = tuned_for / (-special.lambertw(-(0.05**2) / np.e, -1).real - 1)
    for n in np.geomspace(tuned_for / 3, 10 * tuned_for, 9).astype(int):
        published = np.sqrt((n + g) / n * np.log((n + g) / (g * 0.05**2)))
        assert published < Anytime(n, tuned_for, 4).critical_value(0.95) < 1.7 * stats.norm.isf(0.025)
    assert Anytime(3, tuned_for, 3).critical_value(0.95) == np.inf


def test_anytime_intervals_hold_over_all_looks():
    """The slope through the origin, with lognormal noise whose size grows with the feature."""
    generator = np.random.default_rng(0)
    looks = np.arange(100, 10_001, 100)
    worst = []
    for _ in range(600):
        x = generator.standard_normal(looks[-1])
        noise = (generator.lognormal(size=len(x)) - np.exp(0.5)) * (0.5 + np.abs(x))
        xx, xe, x2e2, x3e, x4 = (
            np.cumsum(a * b)[looks - 1]
            for a, b in [(x, x), (x, noise), (x * noise, x * noise), (x * x, x * noise), (x * x, x * x)]
        )
        error = xe / xx
        worst.append(np.abs(xe) / np.sqrt(x2e2 - 2 * error * x3e + error**2 * x4))
    critical = [Anytime(n, DEFAULT_ANYTIME_ROWS, 1).critical_value(0.95) for n in looks]
    assert (np.array(worst) > critical).any(axis=1).mean() <= 0.05
    assert (np.array(worst) > 1.96).any(axis=1).mean() > 0.25


@pytest.mark.parametrize("count", [1, 2, 3, 20, 21, 2000])
def test_the_normals_joint_test_is_the_chi_square(count):
    for statistic in [0, 1e-9, count / 2, count, count + 5 * count**0.5, count + 900, 1e300, np.inf]:
        expected = stats.chi2.sf(statistic, count)
        assert Normal().joint_p_value(statistic, count) == pytest.approx(expected, rel=1e-10, abs=1e-300)
