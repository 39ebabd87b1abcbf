"""Right targets are kept, and whatever is dropped in bulk is named. Any other warning fails."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.dummy import DummyRegressor

from sklearn_bmm import BMMInlierRegressor
from sklearn_bmm.ensemble.inliers._neighbours import marked_subgroups

pytestmark = pytest.mark.slow


@pytest.fixture
def X(rng):
    return rng.normal(size=(1000, 4))


def scored(X, y, **params):
    return BMMInlierRegressor(DummyRegressor(), random_state=0, **params).fit(X, y)


def timeouts(rng, X):
    return np.where(X[:, 0] + rng.normal(size=1000) > 1.3, 60, 3 + 0.3 * rng.normal(size=1000)), 60


def prices(rng, X):
    return np.array([5, 9, 19, 99])[np.digitize(X[:, 0], [-0.7, 0, 0.9])], 99


def logged_counts(rng, X):
    return np.log(rng.poisson(np.exp(1 + 0.7 * X[:, 0])) + 0.5), np.log(0.5)


def logged_noise(rng, X):
    return np.log(rng.poisson(2, 1000) + 0.5), np.log(0.5)


@pytest.mark.parametrize("target", [timeouts, prices, logged_counts, logged_noise])
def test_a_right_value_is_no_code(rng, X, target):
    y, value = target(rng, X)
    model = scored(X, y)
    assert model.codes_.size == 0
    assert model.inlier_mask_[y == value].mean() > 0.97
    assert model.inlier_mask_.mean() > 0.99


def test_a_wrong_target_is_still_found_beside_a_timeout(rng, X):
    y, _ = timeouts(rng, X)
    y[np.argmin(X[:, 0])] = 30
    assert not scored(X, y).inlier_mask_[np.argmin(X[:, 0])]


def test_a_guessed_code_is_named_and_a_listed_one_is_not(rng, X):
    y = 20 + X[:, 0] + rng.normal(size=1000)
    y[::20] = -1
    with pytest.warns(UserWarning, match=r"target -1 \(5\.0% of the rows\) as a code.*codes=\[\]"):
        guessed = scored(X, y)
    listed = scored(X, y, codes=[-1, -999])
    assert guessed.codes_.tolist() == listed.codes_.tolist() == [-1]
    assert_array_equal(guessed.outlier_scores_, listed.outlier_scores_)


def test_a_listed_code_is_dropped_wherever_it_lies(X):
    y = np.float32(np.round(X[:, 0], 1))
    model = scored(X, y, codes=[0.3], threshold=np.inf)
    assert_array_equal(model.inlier_mask_, y != np.float32(0.3))
    with pytest.warns(UserWarning, match="but those of the codes: too few"):
        assert scored(X[:15], np.arange(15), codes=[3]).inlier_mask_.sum() == 14


def test_no_codes_can_be_asked_for_and_a_large_loss_of_rows_warns(rng, X):
    is_low = X[:, 0] < -0.9
    y = np.where(is_low, -200, 20 + X[:, 1] + rng.normal(size=1000))
    assert scored(X, y, codes=[]).inlier_mask_[is_low].mean() > 0.98
    with pytest.warns(
        UserWarning, match=f"dropped 1.\\..% of the rows: {is_low.sum()} for their codes"
    ):
        scored(X, y, codes=[-200])
    with pytest.warns(UserWarning, match="of the rows: 0 for their codes.*raise threshold"):
        scored(X, X[:, 1] + rng.normal(size=1000), threshold=0.5)


@pytest.mark.parametrize(
    ("marks", "wrap"),
    [
        ([1, 1], np.asarray),
        ([1, 1, 1], sparse.csr_array),
        ([1, 2, 3], np.asarray),
        ([1] * 6, np.asarray),
    ],
)
def test_a_few_holidays_with_a_feature_of_their_own_are_kept(rng, X, marks, wrap):
    holiday = np.r_[marks, np.zeros(1000 - len(marks))]
    y = 50 + 5 * X[:, 0] + rng.normal(size=1000) + 200 * (holiday > 0)
    y[-5:] += 200
    kept = scored(wrap(np.c_[X, holiday]), y).inlier_mask_
    assert kept[: len(marks)].all()
    assert not kept[-5:].any()


@pytest.mark.parametrize("one_hot", [True, False])
@pytest.mark.parametrize("skew", [0, 1.3])
def test_typing_errors_in_a_price_list(rng, one_hot, skew):
    popularity = np.arange(1, 51.0) ** -skew
    items = rng.choice(50, 1500, p=popularity / popularity.sum())
    is_wrong = rng.random(1500) < 0.03
    y = rng.uniform(1, 100, 50).round(2)[items] * np.where(is_wrong, 10, 1)
    kept = scored(np.eye(50)[items] if one_hot else items[:, None], y).inlier_mask_
    assert kept[~is_wrong].all()
    assert kept[is_wrong].mean() <= 0.05


@pytest.mark.parametrize(("n_features", "n_subgroups"), [(2, 1), (40, 0)])
def test_among_many_features_two_odd_rows_may_share_a_value_by_chance(n_features, n_subgroups):
    X = np.zeros((1000, n_features))
    X[:2, 0] = 1
    is_unusual = np.arange(1000) < 30
    assert len(list(marked_subgroups(X, is_unusual))) == n_subgroups


@pytest.mark.parametrize("codes", [[], [-999]])
def test_saying_that_a_value_is_no_code_drops_no_more_of_it(rng, X, codes):
    is_timeout = (X[:, 2] > 0) & (rng.random(1000) < 0.25)
    y = np.where(is_timeout, 600, 50 + 5 * X[:, 0] + rng.normal(size=1000))
    assert scored(X, y, codes=codes).inlier_mask_[is_timeout].all()


@pytest.mark.parametrize("times", [3, 10])
def test_a_typo_among_equal_rows_is_outvoted(rng, times):
    items = np.tile(np.arange(100), times)
    is_wrong = np.isin(np.arange(len(items)), rng.choice(100, 10, replace=False))
    prices = rng.uniform(1, 100, 100).round(2)[items]
    model = scored(rng.normal(size=(100, 3))[items], prices * np.where(is_wrong, 2, 1))
    assert_array_equal(model.inlier_mask_, ~is_wrong)
    assert_array_equal(model.expected_[is_wrong], prices[is_wrong])


def test_a_claim_is_not_outvoted_by_years_without_one(rng):
    people = np.tile(rng.normal(size=(250, 3)), (4, 1))
    y = (rng.random(1000) < 0.08) * rng.uniform(50, 100, 1000)
    assert scored(people, y).inlier_mask_[y > 0].mean() > 0.9


def test_one_items_repeated_typo_is_dropped_while_a_shared_timeout_is_kept():
    rng = np.random.default_rng(0)
    items = rng.integers(40, size=1200)
    y = np.round(rng.uniform(10, 90, 40), 2)[items]
    is_odd = (y == y.max()) & (np.cumsum(y == y.max()) <= 4)
    model = BMMInlierRegressor(DummyRegressor(), random_state=0)
    model.fit(items[:, None], np.where(is_odd, 10 * y, y))
    assert np.array_equal(model.inlier_mask_, ~is_odd)
    is_odd = (items > 30) & (rng.random(1200) < 0.3)
    assert model.fit(items[:, None], np.where(is_odd, 600, y)).inlier_mask_[is_odd].all()
