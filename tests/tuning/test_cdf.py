import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, poisson

from sklearn_bmm import BMMBoostedForest, BMMInlierRegressor, BMMRandomForest
from sklearn_bmm._model import _distribution

RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(900, 3)), RNG.normal(size=(1500, 3))
NOISE = RNG.normal(size=900)


def forest():
    return BMMRandomForest(30, alpha="auto", trend="auto", random_state=0)


def signal(rows):
    return rows[:, 0] + 3 * rows[:, 1] * rows[:, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [forest(), BMMBoostedForest(30, random_state=0), BMMInlierRegressor(forest())]
)
def test_it_inverts_the_quantiles(model):
    model.fit(X, signal(X) + NOISE)
    levels = np.array([0.1, 0.37, 0.5, 0.9])
    for row, quantiles in zip(NEW[:9], model.predict_quantiles(NEW[:9], levels), strict=True):
        assert_allclose(model.predict_cdf([row], quantiles)[0], levels + 0.003, atol=0.0035)
    chances = model.predict_cdf(NEW, [-np.inf, *np.linspace(-30, 30, 50), np.inf])
    assert (np.diff(chances) >= 0).all()
    assert_array_equal(chances[:, [0, -1]], [[0, 1]] * len(NEW))


def test_it_is_near_the_true_chance_for_each_output(monkeypatch):
    model = forest().fit(X, np.c_[X[:, 0] + NOISE, X[:, 1] - 2 * NOISE])
    found = model.predict_cdf(NEW, [1, -1])
    expected = norm.cdf([1, -1], NEW[:, :2, None], [[1], [2]])
    assert np.abs(found - expected).mean() < 0.04
    monkeypatch.setattr(_distribution, "_QUANTILES_AT_ONCE", 10**5)
    assert_array_equal(model.predict_cdf(NEW, 1), found[..., :1], strict=True)


@pytest.mark.parametrize("step", [1, 0.1, 50])
def test_it_rises_only_at_whole_steps(step):
    model = forest().fit(X, step * RNG.poisson(np.exp(1 + X[:, 0] / 2)))
    counts = np.arange(6)
    found = model.predict_cdf(NEW, np.round(step * counts, 9))
    expected = poisson.cdf(counts, np.exp(1 + NEW[:, :1] / 2))
    assert_allclose(found.mean(axis=0), expected.mean(axis=0), atol=0.04)
    assert_array_equal(model.predict_cdf(NEW, step * (counts + 1 - 1e-9)), found)
    assert not model.predict_cdf(NEW, -1e-9).any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_second_forest_keeps_a_mass_at_zero(sign):
    model = BMMBoostedForest(40, random_state=0).fit(X, sign * np.maximum(signal(X) + NOISE / 9, 0))
    assert model.correction_ is not None
    at_zero = np.diff(model.predict_cdf(NEW, [-1e-12, 0]))
    assert at_zero.mean() == pytest.approx(norm.cdf(-9 * signal(NEW)).mean(), abs=0.05)
    assert (np.diff(model.predict_cdf(NEW, np.linspace(-2, 2, 21))) >= 0).all()


def test_what_is_refused():
    model = BMMRandomForest(3, alpha=1).fit(X, NOISE)
    with pytest.raises(ValueError, match="predict_cdf needs held-out rows"):
        model.predict_cdf(NEW, 0)
    for values in (np.nan, [], [[1, 2]], "1", None, 10**400, 1j):
        with pytest.raises(ValueError, match="values must be a number or a list of numbers"):
            model.predict_cdf(NEW, values)


@pytest.mark.slow
@pytest.mark.parametrize("end", ["floor", "cap"])
@pytest.mark.parametrize("kind", ["one forest", "two forests", "constrained"])
def test_a_trend_does_not_scatter_the_rows_at_an_end(end, kind):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1700, 4))
        y = X[:, 0] + rng.normal(size=1700) + (kind == "two forests") * 2 * X[:, 1] * X[:, 2]
        y, value = (np.maximum(1 + y, 0), 0) if end == "floor" else (np.minimum(y, 1), 0.999)
        model = BMMBoostedForest(50, monotonic_cst={0: kind == "constrained"}, random_state=seed)
        model.fit(X[:1200], y[:1200])
        model = model.forest_ if kind == "one forest" else model
        found = model.predict_cdf(X[1200:], value)[:, 0]
        # The training rows' own share, whose noise no model can take away.
        assert found.mean() == pytest.approx(np.mean(y[:1200] <= value), abs=0.045)
        quantiles = model.predict_quantiles(X[1200:], (np.arange(50) + 0.5) / 50)
        assert np.abs((quantiles <= value).mean(axis=1) - found).max() < 0.02
