"""Intervals, quantiles and standard deviations."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor, VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest


def fan(rng, n):
    """Noise that grows with the first feature."""
    X = rng.random((n, 2))
    return X, 5 * X[:, 1] + (0.1 + X[:, 0]) * rng.normal(size=n)


def covered(model, X, y, level=0.9):
    bounds = model.predict_interval(X, level)
    return (bounds[..., 0] <= y) & (y <= bounds[..., 1])


@pytest.fixture
def forest(X, y):
    return BMMRandomForest(25, alpha="auto", random_state=0, trend=False).fit(X, y)


def test_quantiles_by_spread_follow_the_formula(X, y, rng):
    target, new = np.c_[y, np.exp(y / 5)], rng.uniform(0.2, 0.8, (9, 5))
    member = make_pipeline(DecisionTreeRegressor())  # not a tree, so only its spread can serve
    forest = BMMBaggingRegressor(member, 50, oob_score=True, random_state=0, alpha=1).fit(X, target)

    def sides(values):
        gaps = values - values.mean()
        return values.mean(), *(np.mean(np.clip(s * gaps, 0, None) ** 2) ** 0.5 for s in (-1, 1))

    for output, t in enumerate(target.T):
        old, fresh = (np.array([tree.predict(A)[:, output] for tree in forest]).T for A in (X, new))
        unseen = np.array([~np.isin(np.arange(120), rows) for rows in forest.estimators_samples_]).T
        m, a, b = np.transpose([sides(row[own]) for row, own in zip(old, unseen, strict=True)])
        floor_a, floor_b = 0.2 * a.mean(), 0.2 * b.mean()
        z = np.sort((t - m) / np.where(t > m, b + floor_b, a + floor_a))
        m, a, b = np.transpose([sides(row) for row in fresh])
        # Ranks floor(121 * 0.1) = 12 and ceil(121 * 0.8) = 97.
        expected = np.c_[m + z[96] * (b + floor_b), m + z[11] * (a + floor_a)]
        actual = forest.predict_quantiles(new, [0.8, 0.1])[:, output]
        assert_allclose(actual, expected)


@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(alpha="auto", trend=False),
        BMMRandomForest(alpha="oob"),
        BMMRandomForest(15, alpha="auto", cv=3, trend=False),
        BMMBaggingRegressor(Ridge(), 30, oob_score=True, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(10, min_samples_leaf=3), alpha="auto"),
        BMMEnsembleRegressor(VotingRegressor([("a", Ridge()), ("b", Ridge(9))]), alpha="auto"),
        "frozen",
    ],
)
def test_coverage_and_std_hold_after_any_fit_that_held_rows_out(rng, model):
    if model == "frozen":
        trained = RandomForestRegressor(20, random_state=0).fit(*fan(rng, 300))
        model = BMMEnsembleRegressor(FrozenEstimator(trained), alpha="auto")
    model, (X, y) = clone(model).set_params(random_state=0).fit(*fan(rng, 800)), fan(rng, 4000)
    assert covered(model, X, y).mean() == pytest.approx(0.905, abs=0.035)
    assert covered(model, X, y, 0.5).mean() == pytest.approx(0.5, abs=0.07)
    predictions, std = model.predict(X, return_std=True)
    assert_array_equal(predictions, model.predict(X))
    assert np.mean(((y - predictions) / std) ** 2) == pytest.approx(1, abs=0.3)


def test_the_width_follows_the_noise(rng):
    forest, (X, _) = (
        BMMRandomForest(40, oob_score=True, random_state=0, alpha=1).fit(*fan(rng, 800)),
        fan(rng, 500),
    )
    for width in (
        np.ptp(forest.predict_interval(X), axis=1),
        forest.predict(X, return_std=True)[1],
    ):
        assert width[X[:, 0] > 0.8].mean() > 1.5 * width[X[:, 0] < 0.2].mean()


def test_with_groups_the_coverage_holds_on_new_groups(rng):
    groups = np.repeat(np.arange(900), 6)
    X = rng.random((900, 3))[groups]
    y = rng.normal(size=900)[groups] + 0.1 * rng.normal(size=len(groups))
    old, forest = groups < 150, BMMRandomForest(15, alpha="auto", random_state=0, trend=False)
    forest.fit(X[old], y[old], groups=groups[old])
    assert covered(forest, X[~old], y[~old]).mean() == pytest.approx(0.9, abs=0.07)  # 3 s.e.
    assert forest.alpha_path_["loss"].min() > 0.6  # a group that was seen would have about 0.01


def constant_model(y, weights=None):
    members = [(name, DummyRegressor(strategy="constant", constant=0.1)) for name in "abc"]
    X = np.zeros((len(y), 1))
    frozen = FrozenEstimator(VotingRegressor(members).fit(X, y))
    return BMMEnsembleRegressor(frozen, alpha="auto").fit(X, y, weights)


def test_members_that_agree_give_the_held_out_quantiles_of_the_targets():
    y = np.arange(1.0, 100)
    model = constant_model(y)
    assert_allclose(model.predict_quantiles([[0]], [0.05, 0.5, 0.9, 0.901]), [[5, 50, 90, 91]])
    assert_allclose(model.predict([[0]], return_std=True)[1], np.mean((y - 0.1) ** 2) ** 0.5)


def test_weights_count_as_shares(rng):
    y = rng.normal(size=4000)
    weights = np.where(y > 2, 0, np.where(y > 0, 3, 1))
    model, repeated = constant_model(y, weights), np.repeat(y, weights)
    levels = [0.1, 0.5, 0.99]
    assert_allclose(
        model.predict_quantiles([[0]], levels)[0], np.quantile(repeated, levels), atol=0.01
    )
    assert_allclose(model.predict([[0]], return_std=True)[1], np.mean((repeated - 0.1) ** 2) ** 0.5)


@pytest.mark.parametrize("constant", [0, 0.1])
def test_a_constant_target_has_no_width(X, constant):
    forest = BMMRandomForest(20, alpha="auto", trend=False).fit(X, np.full(len(X), constant))
    assert_array_equal(forest.predict_interval(X), constant)
    assert_allclose(forest.predict(X, return_std=True)[1], 0, atol=1e-14)


def test_many_zeros(rng):
    X = rng.random((2600, 2))
    y = (X[:, 0] > 0.7) * (rng.random(2600) < 0.5) * rng.lognormal(size=2600)
    forest = BMMRandomForest(30, alpha="auto", random_state=0, trend=False).fit(X[:600], y[:600])
    bounds = forest.predict_interval(X[600:])
    assert bounds.min() == 0
    assert bounds[X[600:, 0] < 0.6].max() < bounds[X[600:, 0] > 0.8, 1].mean() / 5
    assert covered(forest, X[600:], y[600:]).mean() > 0.87


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_any_scale(X, y, unit):
    bag = BMMBaggingRegressor(Ridge(), 25, alpha="oob", oob_loss="absolute_error", random_state=0)
    expected = bag.fit(X, y).predict_interval(X)
    assert_allclose(bag.fit(X, unit * y).predict_interval(X), unit * expected)


def test_quantiles_never_cross_and_ignore_the_batch(forest, rng):
    X, levels = rng.random((1500, 5)), np.linspace(0.01, 0.99, 99)
    quantiles, std = forest.predict_quantiles(X, levels), forest.predict(X, return_std=True)[1]
    assert np.diff(quantiles).min() >= 0
    assert_array_equal(forest.predict_interval(X, 0.5), forest.predict_quantiles(X, [0.25, 0.75]))
    forest = pickle.loads(pickle.dumps(forest.set_params(n_jobs=2)))
    for rows in (slice(7, 8), slice(3, 90), slice(None, None, -1)):
        assert_array_equal(forest.predict_quantiles(X[rows], levels), quantiles[rows])
        assert_array_equal(forest.predict(X[rows], return_std=True)[1], std[rows])


@pytest.mark.parametrize("level", [0, 1, 90, np.nan, "0.9", None, True])
def test_a_bad_level_is_refused(X, forest, level):
    with pytest.raises(ValueError, match=f"confidence_level must.*got {level!r}"):
        forest.predict_interval(X, level)
    with pytest.raises(ValueError, match=f"quantiles must.*got {level!r}"):
        forest.predict_quantiles(X, [0.5, level])


def test_an_extreme_level_says_how_many_rows_it_needs():
    model = constant_model(np.arange(99.0))
    assert_allclose(model.predict_interval([[0]], 0.98), [[0, 98]], atol=1e-12)
    with pytest.warns(UserWarning, match="confidence_level=0.99 needs 199 held-out rows.* on 99"):
        assert_allclose(model.predict_interval([[0]], 0.99), [[0, 98]], atol=1e-12)
    with pytest.warns(UserWarning, match="quantile 0.001 needs 999"):
        model.predict_quantiles([[0]], 0.001)


def test_without_held_out_rows_the_error_says_what_to_set(X, y, forest):
    with pytest.raises(NotFittedError):
        clone(forest).predict_interval(X)
    forest.alpha_ = 0.123
    with pytest.raises(ValueError, match="have been changed"):
        forest.predict(X, return_std=True)
    forest.estimators_ = forest[:5]
    for model in (forest, clone(forest).fit(X, y).set_params(alpha=1).fit(X, y)):
        with pytest.raises(ValueError, match=r"predict_interval needs.*alpha='auto'"):
            model.predict_interval(X)
        with pytest.raises(ValueError, match=r"return_std needs.*oob_score"):
            model.predict(X, return_std=True)


def test_iterative_imputer_samples_from_it(rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # newer versions say that it is no longer experimental
        from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    X = rng.normal(size=(500, 2))
    X[:, 1] = 3 * X[:, 0] + 0.5 * rng.normal(size=500)
    holes = X.copy()
    holes[:200, 1] = np.nan
    forest = BMMRandomForest(30, alpha="auto", random_state=0, trend=False)
    imputer = IterativeImputer(
        forest, sample_posterior=True, max_iter=1, skip_complete=True, random_state=0
    )
    noise = imputer.fit_transform(holes)[:200, 1] - 3 * X[:200, 0]
    assert 0.45 < noise.std() < 0.9


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
def test_std_passes_through_a_pipeline(X, y, cls, request):
    pipeline = make_pipeline(StandardScaler(), cls(n_estimators=25, alpha="oob")).fit(X, y)
    expected = pipeline[-1].predict(pipeline[0].transform(X), return_std=True)
    assert_array_equal(pipeline.predict(X, return_std=True), expected)
    request.getfixturevalue("routing")
    pipeline[-1].set_predict_request(return_std=True)
    assert_array_equal(pipeline.predict(X, return_std=True), expected)


def test_exact_trees_under_a_pooling_that_blurs_them():
    X = np.arange(120.0)[:, None] % 2
    forest = BMMRandomForest(25, oob_score=True, pool_size=1000, random_state=0, alpha=1).fit(
        X, X[:, 0]
    )
    assert_array_equal(forest.predict_interval(X), np.c_[X, X])
    assert_allclose(forest.predict(X, return_std=True)[1], 0.5, atol=0.02)


def test_copies_within_a_group_count_as_one_row():
    y = np.arange(1.0, 40)
    members = [(name, DummyRegressor(strategy="constant", constant=0)) for name in "abc"]
    model = BMMEnsembleRegressor(VotingRegressor(members), alpha="auto")
    copies = np.repeat(y, 10)
    model.fit(np.zeros((390, 1)), copies, groups=copies)
    assert_allclose(model.predict_interval([[0]], 0.9), [[2, 38]])  # ranks 0.05 and 0.95 of 40
    assert_allclose(model.predict_quantiles([[0]], 0.92), [[37]])  # 390 rows would give 36
