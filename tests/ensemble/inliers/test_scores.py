"""Which rows BMMInlierRegressor drops, on data where the wrong ones are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor

from sklearn_bmm import BMMInlierRegressor, BMMRandomForest
from sklearn_bmm.ensemble.inliers._neighbours import among_neighbours, unseen_rows
from sklearn_bmm.ensemble.inliers._sentinels import sentinel_values

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:BMMInlierRegressor dropped")]


@pytest.fixture
def data():
    return make_friedman1(500, n_features=5, noise=1, random_state=0)


def scored(X, y, *weights, **params):
    return BMMInlierRegressor(DummyRegressor(), random_state=0, **params).fit(X, y, *weights)


@pytest.mark.parametrize(
    "wrong", [lambda y: y, lambda y: 10 * y, lambda y: -999, lambda y: 1e30 * y]
)
def test_wrong_targets_cost_next_to_nothing(wrong):
    X, y = make_friedman1(1500, n_features=5, noise=1, random_state=0)
    given, forest = y[:500].copy(), BMMRandomForest(30, alpha="auto", trend="auto", random_state=0)
    given[::20] = wrong(given[::20])
    model = BMMInlierRegressor(forest, random_state=0).fit(X[:500], given)
    is_right = given == y[:500]
    assert not model.inlier_mask_[~is_right].any()
    assert model.inlier_mask_[is_right].mean() > 0.985
    assert_array_equal(model.inlier_mask_, model.outlier_scores_ < 4)
    assert np.std(model.expected_ - y[:500]) < 2
    forest.fit(X[:500][is_right], given[is_right])
    ours, best = (np.mean((own.predict(X) - y)[500:] ** 2) for own in (model, forest))
    assert ours < 1.1 * best


def test_the_expected_value_has_not_seen_the_target(data, rng):
    noise = rng.normal(size=500)
    assert abs(np.corrcoef(scored(data[0], noise).expected_, noise)[0, 1]) < 0.25


@pytest.mark.parametrize(
    ("rest", "codes"),
    [
        (np.arange(1, 6), [98, 99]),
        (np.arange(300), [-200]),
        (np.linspace(0.1, 9, 90), [-1]),
        (np.arange(50), [-999, 9999]),
        (np.arange(-2, 30), []),
        (np.r_[0, np.arange(1000, 1050)], []),
        (np.array([3, 1000]), []),
        (np.array([0, 1, 2, 3, 7, 12]), []),
        (np.exp(np.linspace(0, 12, 40)), []),
    ],
)
def test_codes(rest, codes):
    y = np.r_[np.repeat(rest, 10), np.repeat(codes, 8)].astype(float)
    assert sorted(sentinel_values(y)[0]) == codes
    assert not codes or sorted(sentinel_values(np.r_[np.tile(y, 3), 1e9])[0]) == codes


def test_a_code_is_found_in_a_third_of_the_rows_that_lie_together(data):
    X, y = data
    assert not scored(X, np.where(X[:, 0] < 0.33, -200, y)).inlier_mask_[X[:, 0] < 0.33].any()


def test_a_flat_fee_is_no_code_if_the_features_predict_it(data, rng):
    X, y = data
    for is_far, is_right in ((X[:, 0] < 0.1, True), (rng.random(500) < 0.1, False)):
        kept = scored(X, np.where(is_far, 500, y)).inlier_mask_[is_far]
        assert kept.mean() == pytest.approx(float(is_right), abs=0.05)


def test_copies_of_a_wrong_row_do_not_vouch_for_it(data):
    X, y = data
    y[:3] += 15
    rows = np.r_[np.repeat(np.arange(3), 20), 3:500]
    assert_array_equal(scored(X[rows], y[rows]).outlier_scores_, scored(X, y).outlier_scores_[rows])
    assert not scored(X[rows], y[rows]).inlier_mask_[:60].any()


def test_a_rare_subgroup_whose_unusual_targets_are_right(data):
    X, y = data
    is_rare = np.arange(500) < 15
    assert scored(np.c_[X, is_rare], y + 50 * is_rare).inlier_mask_[is_rare].mean() > 0.9


def test_noise_that_varies_steps_and_zeros_are_not_wrong(data, rng):
    X, noise = data[0], rng.normal(size=500)
    for y in (
        noise * np.where(X[:, 0] > 0.85, 20, 1),
        100.0 * (X[:, 0] > 0.5) + noise,
        (rng.random(500) < 0.1) * (5 + noise),
        1.0 * (rng.random(500) < 0.05),
        np.full(500, 0.1),
        X[:, 0],
    ):
        assert scored(X, y).inlier_mask_.mean() > 0.97


def test_one_wrong_output_drops_the_row_whatever_its_unit(data):
    X, y = data
    Y = np.c_[1e6 * y, 1e-6 * X[:, 4]]
    Y[0, 0] *= 10
    Y[1, 1] += 2e-6
    model = scored(X, Y)
    assert sorted(np.argsort(model.outlier_scores_)[-2:]) == [0, 1]
    assert model.inlier_mask_.sum() in range(488, 499)
    assert model.expected_.shape == Y.shape


def test_rows_without_weight_are_scored_and_do_not_count(data):
    X, y = data
    weights = np.arange(500) % 2
    model = scored(X, np.where(weights, y, 10 * y + 50), weights)
    assert_allclose(model.outlier_scores_[1::2], scored(X[1::2], y[1::2]).outlier_scores_)
    assert not model.inlier_mask_[::2].any()


def test_the_threshold(data):
    X, y = data
    y[::50] = -999
    assert scored(X, y, threshold=np.inf).inlier_mask_.all()
    assert scored(X, y, threshold=1).inlier_mask_.mean() < 0.93


def test_unseen_trees_against_numpy(data):
    X, y = data
    rows = np.arange(0, 500, 2)
    forest = RandomForestRegressor(21, min_samples_leaf=9, random_state=0).fit(X[rows], y[rows])
    found = unseen_rows(forest, X, np.isin(np.arange(len(X)), rows))
    ends, local = found.quantiles([0, 1])[..., 0], among_neighbours(found, y[:, None], 0)[:, 0]
    for row in range(6):
        bags = zip(forest, (rows[own] for own in forest.estimators_samples_), strict=True)
        unseen = [(tree, bag) for tree, bag in bags if row not in bag]
        each = [tree.predict(X[[row]])[0] for tree, _ in unseen]
        assert_array_equal(ends[:, row], [min(each), max(each)])
        least = [y[bag][tree.apply(X[bag]) == tree.apply(X[[row]])].min() for tree, bag in unseen]
        assert local[row] == np.quantile(least, 0.5, method="nearest")
