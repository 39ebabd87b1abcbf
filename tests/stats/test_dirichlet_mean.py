import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.interpolate import BSpline

from sklearn_bmm import bmm
from sklearn_bmm.stats import DirichletMean


@pytest.mark.parametrize("alpha", [0.005, 0.05, 1 / 3, 0.5, 1, 4, 100, 1e5])
@pytest.mark.parametrize(("ones", "zeros"), [(1, 1), (1, 2), (3, 7), (1, 99), (2, 6000)])
def test_two_levels_give_a_beta_distribution(alpha, ones, zeros):
    ours = DirichletMean(np.r_[np.ones(ones), np.zeros(zeros)], alpha)
    beta = stats.beta(ones * alpha, zeros * alpha)
    x = np.clip(beta.ppf([1e-6, 0.01, 0.3, 0.5, 0.9, 0.9999]), 1e-60, 1 - 1e-9)
    for name in ("cdf", "sf", "pdf"):
        assert_allclose(getattr(ours, name)(x), getattr(beta, name)(x), rtol=1e-7, err_msg=name)
    assert_allclose(ours.ppf(beta.cdf(x)), x, rtol=1e-5, atol=1e-7 * beta.std())
    assert_allclose([ours.mean(), ours.var(), ours.std()], [beta.mean(), beta.var(), beta.std()])
    factors = (ones * alpha + np.arange(8)) / ((ones + zeros) * alpha + np.arange(8))
    assert_allclose([ours.moment(m) for m in range(9)], np.cumprod([1, *factors]))


def test_far_tails_keep_their_relative_accuracy():
    ours, beta = DirichletMean([0, 0, 1, 1, 1], 10), stats.beta(30, 20)
    assert_allclose(ours.cdf([1e-5, 0.05]), beta.cdf([1e-5, 0.05]), rtol=1e-7)
    assert_allclose(ours.ppf([1e-100, 1e-20]), beta.ppf([1e-100, 1e-20]), rtol=1e-7)


@pytest.mark.parametrize("n", [3, 4, 12])
def test_the_density_at_alpha_one_is_a_b_spline(rng, n):
    knots = np.sort(rng.normal(size=n))
    x = np.r_[knots, np.linspace(knots[0], knots[-1], 20)]
    expected = BSpline.basis_element(knots)(x) * (n - 1) / np.ptp(knots)
    assert_allclose(DirichletMean(knots).pdf(x), expected, rtol=1e-7, atol=1e-9)


def test_the_density_on_the_values_is_its_limit():
    assert_allclose(DirichletMean([0, 2]).pdf([0, 2]), 0.5)
    assert_array_equal(DirichletMean([0, 1, 3], 0.2).pdf([0, 1, 3]), np.inf)
    # Here Y has the density of a ratio of quadratic forms, with a logarithmic peak.
    assert_allclose(DirichletMean([0, 1, 4], 0.5).pdf([0, 1]), [0.25, np.inf])


@pytest.mark.parametrize("alpha", [0.03, 1, 8])
def test_against_simulation(rng, alpha):
    values = rng.lognormal(size=12) - 1
    ours, simulated = DirichletMean(values, alpha), rng.dirichlet([alpha] * 12, 100_000) @ values
    levels = np.linspace(0.05, 0.95, 10)
    assert_allclose(ours.cdf(np.quantile(simulated, levels)), levels, atol=0.006)
    assert_allclose((simulated[:, None] <= ours.ppf(levels)).mean(axis=0), levels, atol=0.006)
    assert abs(ours.moment(3) - np.mean(simulated**3)) < 4 * stats.sem(simulated**3)
    assert stats.ks_2samp(ours.rvs(20_000, random_state=0), simulated).pvalue > 0.001
    assert ours.median() == bmm(values, alpha=alpha) == pytest.approx(ours.ppf(0.5))


def test_it_behaves_like_a_frozen_distribution():
    ours, uniform = DirichletMean([5, 1]), stats.uniform(1, 4)
    for name, x in [("cdf", 7), ("sf", 7), ("pdf", 7), ("ppf", 1)]:
        points = x * np.array([[-np.inf, -0.1, 0, 0.3], [0.6, 1, np.inf, np.nan]])
        assert_allclose(getattr(ours, name)(points), getattr(uniform, name)(points), err_msg=name)
        assert isinstance(getattr(ours, name)(0.4 * x), np.float64)
    assert [np.shape(ours.rvs(size)) for size in (None, 0, 3, (2, 3))] == [(), (0,), (3,), (2, 3)]
    assert ours.support() == uniform.support()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scaling(scale):
    plain, scaled = DirichletMean([1, 2, 7]), DirichletMean(np.array([1, 2, 7]) * scale)
    assert scaled.pdf(3 * scale) * scale == pytest.approx(plain.pdf(3))
    assert scaled.ppf(0.2) / scale == pytest.approx(plain.ppf(0.2))


def test_the_discrete_limits():
    picked = DirichletMean([1, 2, 3, 10], alpha=0)
    assert_allclose(picked.cdf([0, 2, 2.5, 10]), [0, 0.5, 0.5, 1])
    assert picked.ppf(0.5) == picked.median() == 2.5
    assert picked.moment(2) == pytest.approx(114 / 4)
    assert set(picked.rvs(200, random_state=0)) == {1, 2, 3, 10}
    for point in (DirichletMean([4, 4]), DirichletMean([1, 2, 3, 10], alpha=np.inf)):
        assert (point.ppf(0.1), point.var(), point.rvs()) == (4, 0, 4)
        assert_array_equal([point.cdf([3, 4]), point.pdf([3, 4])], [[0, 1], [0, np.inf]])


@pytest.mark.parametrize(
    "arguments",
    [
        ([],),
        (["a"],),
        ([1, np.nan],),
        ([1, np.inf],),
        ([[1, 2]],),
        (np.ma.masked_all(2),),
        ([1, 2], -1),
    ],
)
def test_bad_input(arguments):
    with pytest.raises(ValueError, match=r"^(a|alpha) must"):
        DirichletMean(*arguments)
