"""The exact method against oracles that share none of its code."""

import mpmath
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import brentq
from scipy.special import betaincinv

from sklearn_bmm import bmm
from sklearn_bmm.aggregation.exact import _distribution, _quantiles, _trapezoid

ACCURACY = 1e-7  # in standard deviations of the data


def hard_samples(rng, n):
    return {
        "normal": rng.normal(size=n),
        "cauchy": rng.standard_cauchy(n),
        "lognormal": rng.lognormal(0, 3, n),
        "ties": np.r_[rng.integers(0, 3, n - 1), 7.0],
        "two wild": np.r_[rng.normal(size=n - 2), -3e4, 1e5],
    }


def mpmath_cdf(values, alpha, point):
    """The real integral of the docs, in log u, with its power-law tail in closed form."""
    gaps, counts = np.unique(values - point, return_counts=True)
    terms = [(mpmath.mpf(d), alpha * int(k)) for d, k in zip(gaps, counts, strict=True) if d]

    def integrand(s):
        u = mpmath.exp(s)
        phase = sum(k * mpmath.atan(d * u) for d, k in terms)
        return mpmath.sin(phase) * mpmath.exp(
            -sum(k * mpmath.log1p((d * u) ** 2) for d, k in terms) / 2
        )

    logs = [-float(mpmath.log(abs(d))) for d, _ in terms]
    first, last = min(logs), max(logs)
    knots = [first - 40, first - 12, *np.arange(first - 5, last + 3, 2), last + 10, last + 35]
    tail = integrand(knots[-1]) / sum(k for _, k in terms)
    return 0.5 - (mpmath.quad(integrand, knots, method="gauss-legendre") + tail) / mpmath.pi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "ones"),
    [(2, 1), (3, 1), (5, 2), (10, 1), (10, 9), (100, 1), (100, 49), (101, 50), (1000, 3)],
)
def test_two_levels_give_the_beta_median_over_a_dense_sweep(n, ones):
    values = np.r_[np.ones(ones), np.zeros(n - ones)]
    alphas = np.geomspace(0.01, 1e8, 151) / n
    expected = betaincinv(ones * alphas, (n - ones) * alphas, 0.5)
    actual = [bmm(values, alpha=alpha) for alpha in alphas]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=ACCURACY * values.std())


def test_one_huge_value_among_100_000():
    values = np.r_[np.zeros(99_999), 1e12]
    for alpha in np.geomspace(1e-7, 1e3, 31):
        expected = 1e12 * betaincinv(alpha, 99_999 * alpha, 0.5)
        assert abs(bmm(values, alpha=alpha) - expected) <= ACCURACY * values.std()


@pytest.mark.parametrize("n", [3, 4, 10, 100, 300])
def test_alpha_one_gives_the_median_of_a_b_spline(rng, n):
    for name, values in hard_samples(rng, n).items():
        knots = np.sort(values)
        spline = BSpline.basis_element(knots).antiderivative()
        low, high = np.nextafter(knots[[0, -1]], knots[[-1, 0]])
        half = (knots[-1] - knots[0]) / (n - 1) / 2
        expected = brentq(lambda y, s=spline, h=half, a=low: s(y) - s(a) - h, low, high, xtol=1e-13)
        assert abs(bmm(values) - expected) <= ACCURACY * values.std(), name


@pytest.mark.slow
@pytest.mark.parametrize("total", np.geomspace(0.01, 30, 15))
def test_mpmath_puts_the_median_within_the_promised_distance(total):
    rng = np.random.default_rng(int(100 * total))
    for name, values in hard_samples(rng, rng.integers(4, 8)).items():
        alpha, margin = total / len(values), ACCURACY * values.std()
        median = bmm(values, alpha=alpha)
        below, above = (mpmath_cdf(values, alpha, median + shift) for shift in (-margin, margin))
        assert below < 0.5 < above, name


@pytest.mark.parametrize("total", [0.01, 1, 30, 3000, 1e6])
def test_condensing_a_long_vector_changes_nothing(rng, monkeypatch, total):
    for name, values in hard_samples(rng, 600).items():
        expected = bmm(values, alpha=total / 600)
        with monkeypatch.context() as patch:
            patch.setattr(_distribution, "_CONDENSE_ABOVE", 10)
            assert abs(bmm(values, alpha=total / 600) - expected) <= 2e-8 * values.std(), name


def test_values_on_many_scales_converge_to_a_true_median(rng):
    for _ in range(25):
        n = rng.choice([4, 30, 200])
        values = rng.choice([-1, 1], n) * 10.0 ** rng.uniform(-8, 8, n)
        alpha = 10 ** rng.uniform(-1, 4) / n
        means = rng.dirichlet(np.full(n, alpha), 4000) @ values
        median = bmm(values, alpha=alpha)
        margin = 1e-7 * abs(median)
        assert np.mean(means < median - margin) < 0.535
        assert np.mean(means > median + margin) < 0.535


def test_values_that_differ_in_their_last_bits():
    values = 1e12 + np.array([0, 0, 1, 3, 4]) * np.spacing(1e12)
    assert bmm(values, alpha=1e6) == 1e12 + 2 * np.spacing(1e12)


@pytest.mark.slow
def test_a_wild_value_does_not_blur_the_rest():
    values = np.r_[np.arange(20.0), 1e15]
    median = bmm(values, alpha=0.01)
    assert mpmath_cdf(values, 0.01, median - 1e-6) < 0.5 < mpmath_cdf(values, 0.01, median + 1e-6)


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(_quantiles, "_MAX_ITERATIONS", 1), (_trapezoid, "_MASS_TOLERANCE", -1)],
)
def test_a_solve_that_does_not_converge_says_so(monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    with pytest.raises(RuntimeError, match="did not converge"):
        bmm([1, 2, 3, 50], alpha=0.3)
