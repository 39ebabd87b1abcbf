import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from sklearn_bmm import bmm
from sklearn_bmm.stats import (
    _hodges_lehmann,
    hodges_lehmann,
    median_of_means,
    median_of_weighted_means,
    select_alpha,
)


def test_dirichlet_weights_give_algorithm_1(rng):
    values, weights = rng.lognormal(size=(9, 4)), rng.dirichlet(np.ones(9), 20)
    expected = [np.median([sum(p * column) for p in weights]) for column in values.T]
    assert_allclose(median_of_weighted_means(values, weights), expected, rtol=1e-14)


def test_a_value_without_weight_does_not_count():
    assert median_of_weighted_means([1, 2, np.inf], np.eye(3)) == 2
    assert median_of_weighted_means([1, 2, np.inf], [[0.25, 0.25, 0.5]]) == np.inf


@pytest.mark.parametrize(
    "weights", [[0.5, 0.5], [[1, 0, 0]], [[2, -1]], [[1, 1]], [[np.nan, 1]], np.empty((0, 2))]
)
def test_bad_weights(weights):
    with pytest.raises(ValueError, match=r"^weights must"):
        median_of_weighted_means([1, 2], weights)


@pytest.mark.parametrize("n_groups", range(1, 12))
def test_median_of_means_with_even_and_uneven_groups(rng, n_groups):
    values = rng.standard_cauchy((3, 11))
    means = [group.mean(axis=1) for group in np.array_split(values, n_groups, axis=1)]
    assert_allclose(median_of_means(values, n_groups, axis=1), np.median(means, axis=0))


@pytest.mark.parametrize("n_groups", [0, 4, 1.5])
def test_bad_number_of_groups(n_groups):
    with pytest.raises(ValueError, match=r"^n_groups must"):
        median_of_means([1, 2, 3], n_groups)


@pytest.mark.parametrize("n", [2, 3, 4, 5, 50, 203])
def test_hodges_lehmann_equals_listing_all_pairs(rng, monkeypatch, n):
    monkeypatch.setattr(_hodges_lehmann, "_PAIRS_TO_LIST", 3)
    rows = np.array(
        [rng.standard_cauchy(n), rng.integers(0, 4, n) / 10, 1e9 + rng.normal(size=n) / 1e6]
    )
    rows = np.vstack([rows, np.r_[rows[0, 1:], np.inf]])
    i, j = np.triu_indices(n, 1)
    assert_array_equal(
        hodges_lehmann(rows, axis=1), np.median((rows[:, i] + rows[:, j]) / 2, axis=1)
    )


def test_hodges_lehmann_of_100_000_values(rng):
    values = np.floor(rng.lognormal(6, 0.5, 100_000)).astype(int)
    counts = np.bincount(values)
    pairs_by_sum = np.convolve(counts, counts)
    pairs_by_sum[::2] -= counts
    middle = pairs_by_sum.sum() // 2
    expected = np.searchsorted(np.cumsum(pairs_by_sum), [middle, middle + 1]).mean() / 2
    assert hodges_lehmann(values) == expected


@pytest.mark.parametrize(
    "function", [hodges_lehmann, median_of_means, lambda a: median_of_weighted_means(a, np.eye(3))]
)
def test_they_take_input_as_bmm_does(function):
    assert np.isnan(function([1, np.nan, 3]))
    assert function([0.1] * 3) == 0.1
    for bad in ([], ["a", "b", "c"]):
        with pytest.raises(ValueError, match=r"^a must"):
            function(bad)


def test_masked_entries():
    masked = np.ma.array([1, 99, 2, 6], mask=[0, 1, 0, 0])
    assert (hodges_lehmann(masked), median_of_means(masked)) == (3.5, 2)
    with pytest.raises(ValueError, match="masked"):
        median_of_weighted_means(masked, np.eye(4))


@pytest.mark.parametrize("seed", range(4))
def test_select_alpha_minimises_the_error_against_held_out_means(seed):
    values, alphas = np.random.default_rng(seed).standard_t(3, 30), [0, 0.1, 1, np.inf]
    folds = list(KFold(5, shuffle=True, random_state=seed).split(values))

    def error(alpha):
        return sum((bmm(values[a], alpha=alpha) - values[b].mean()) ** 2 for a, b in folds)

    assert select_alpha(values, alphas=alphas, random_state=seed) == min(alphas, key=error)
    assert select_alpha(values, alphas=alphas, cv=folds) == min(alphas, key=error)


def test_select_alpha_keeps_the_mean_on_a_tie():
    assert select_alpha(np.ones(10)) == np.inf


@pytest.mark.parametrize(
    "bad",
    [{"alphas": []}, {"alphas": [1, -1]}, {"cv": 1}, {"cv": 7}, {"cv": []}, {"a": [np.nan] * 6}],
)
def test_select_alpha_refuses_bad_input(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        select_alpha(**{"a": np.arange(6)} | bad)
