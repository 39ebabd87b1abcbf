"""alpha="auto": where its held-out rows come from, and what it chooses on them."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    RepeatedKFold,
    TimeSeriesSplit,
    cross_val_predict,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import AlphaPathDisplay, BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest
from sklearn_bmm._trees.nodes import _in_bag, _values
from sklearn_bmm._tuning import _space

GROUPS = np.arange(120) // 10
VOTE = VotingRegressor([("a", Ridge()), ("b", Ridge(9)), ("c", KNeighborsRegressor())])


def auto(n_estimators=20, **params):
    return BMMRandomForest(
        n_estimators, **{"alpha": "auto", "trend": False, "random_state": 0} | params
    )


def plain_loss(model):
    return model.pool_path_["loss"][0, -1]


def fixed(model, row, alpha):
    """The same model, with one candidate asked for outright."""
    pooling = {name: model.pool_path_[name][row] for name in ("pool_size", "pool_statistic")}
    return clone(model).set_params(alpha=alpha, cv=None, **pooling)


@pytest.fixture
def fits(monkeypatch):
    """The number of rows in each fit of a forest."""
    sizes, fit = [], RandomForestRegressor.fit
    monkeypatch.setattr(
        RandomForestRegressor, "fit", lambda *a, **k: sizes.append(len(a[2])) or fit(*a, **k)
    )
    return sizes


def test_out_of_bag_losses_are_those_of_the_candidates(X, y, rng, fits):
    weights = rng.integers(2, 4, len(y))
    model = auto(40).fit(X, y, weights)
    assert fits == [120]
    for row, (column, alpha) in zip([0, 2, 9, 13], [(0, 0), (-1, np.inf)] * 2, strict=True):
        oob = fixed(model, row, alpha).set_params(oob_score=True).fit(X, y, weights).oob_prediction_
        expected = np.average((oob - y) ** 2, weights=weights)
        assert model.pool_path_["loss"][row, column] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cv", "groups", "same_as"),
    [
        (3, None, KFold(3)),
        (None, GROUPS, GroupKFold(5)),
        (None, GROUPS % 2, GroupKFold(2)),
        (3, GROUPS.astype(str), GroupKFold(3)),
        (GroupKFold(4), GROUPS, GroupKFold(4)),
        (list(KFold(2).split(GROUPS)), None, KFold(2)),
    ],
)
def test_fold_losses_are_those_of_cross_validation(X, y, cv, groups, same_as, fits):
    model = auto(6, cv=cv).fit(X, y, groups=groups)
    assert len(fits) == 1 + same_as.n_splits
    for row, column, alpha in [(0, -1, np.inf), (10, 0, 0)]:
        predictions = cross_val_predict(fixed(model, row, alpha), X, y, groups=groups, cv=same_as)
        assert model.pool_path_["loss"][row, column] == pytest.approx(
            np.mean((predictions - y) ** 2)
        )


@pytest.mark.parametrize(
    "cv", [TimeSeriesSplit(3), RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)]
)
def test_splits_that_are_no_partition(X, y, cv):
    forest = RandomForestRegressor(6, random_state=0)
    errors = [forest.fit(X[a], y[a]).predict(X[b]) - y[b] for a, b in cv.split(X)]
    assert plain_loss(auto(6, cv=cv).fit(X, y)) == pytest.approx(np.mean(np.square(errors)))


@pytest.mark.parametrize("inner", [ExtraTreesRegressor(5, random_state=0), VOTE])
def test_without_out_of_bag_rows_it_uses_five_shuffled_folds(X, y, inner):
    model = BMMEnsembleRegressor(inner, alpha="auto", random_state=3).fit(X, y)
    order = np.random.default_rng(3).permutation(len(y))
    predictions = cross_val_predict(inner, X, y, cv=PredefinedSplit(np.argsort(order) % 5))
    assert plain_loss(model) == pytest.approx(np.mean((predictions - y) ** 2))


@pytest.mark.parametrize("wrap", [np.ndarray.tolist, pd.DataFrame, pl.DataFrame, sparse.coo_array])
def test_folds_take_any_container_and_split_the_weights(X, y, wrap):
    model, weights = auto(4, cv=2, max_samples=120), pd.Series(1 + GROUPS % 3, index=y)
    plain = sparse.csc_matrix(X) if wrap is sparse.coo_array else X  # sparse trees differ in ties
    expected = plain_loss(model.fit(plain, y, weights.to_numpy()))
    assert plain_loss(model.fit(wrap(X), pd.Series(y), weights)) == pytest.approx(expected)


def test_a_frozen_forest_is_tuned_on_the_given_rows(X, y, fits):
    trained = RandomForestRegressor(20, random_state=0).fit(X[:70], y[:70])
    model = BMMEnsembleRegressor(FrozenEstimator(trained), alpha="auto").fit(X[70:], y[70:])
    assert fits == [70]
    assert set(model.pool_path_["pool_statistic"]) == {"mean"}
    assert plain_loss(model) == pytest.approx(np.mean((trained.predict(X[70:]) - y[70:]) ** 2))
    with pytest.raises(ValueError, match="was trained on"):
        model.fit(X[:70], y[:70])
    with pytest.raises(ValueError, match="y must have"):
        model.fit(X[70:], y[71:])
    with pytest.raises(ValueError, match=r"groups must be None.*unused"):
        model.fit(X, y, groups=GROUPS)


def test_it_pools_noise_resists_wild_targets_and_is_then_the_fixed_model(X, y, rng):
    noise = auto().fit(X, rng.normal(size=len(y)))
    assert noise.pool_size_ >= 12
    wild = np.where(np.arange(len(y)) % 20, y, 10 * y)
    model = auto(oob_loss="absolute_error").fit(X[:90], wild[:90])
    errors = [np.mean((m.predict(X[90:]) - y[90:]) ** 2) for m in (model, model.ensemble_)]
    assert errors[0] < errors[1] / 2
    chosen = {"pool_size": model.pool_size_, "pool_statistic": model.pool_statistic_}
    twin = auto(alpha=model.alpha_, **chosen).fit(X[:90], wild[:90])
    assert_array_equal(model.predict(X), twin.predict(X))


def test_a_skewed_target_keeps_its_mean_when_squared_error_can_tell(rng):
    X = rng.random((6000, 2))
    y = 100.0 * (rng.random(6000) < 0.04)
    assert auto(10, max_depth=6).fit(X, y).predict(X).mean() == pytest.approx(y.mean(), rel=0.3)


@pytest.mark.parametrize("target", [np.zeros(120), np.full(120, 0.1)])
def test_ties_keep_the_plain_mean(X, target):
    model = auto().fit(X, target)
    assert (model.alpha_, model.pool_size_, model.pool_statistic_) == (np.inf, 1, "mean")


def test_what_is_asked_for_is_kept(X, y):
    assert set(auto(pool_size=7).fit(X, y).pool_path_["pool_size"]) == {7}
    assert set(auto(pool_statistic="median").fit(X, y).pool_path_["pool_statistic"]) == {"median"}
    assert auto(alpha="oob", pool_size=7).fit(X, y).pool_size_ == 7


def test_the_standard_error_counts_groups_not_rows(X, y):
    rows = np.repeat(np.arange(30), 4)
    splits = [(np.flatnonzero(rows % 2 == i), np.flatnonzero(rows % 2 != i)) for i in (0, 1)]

    class Halves(GroupKFold):
        def split(self, X, y=None, groups=None):
            return iter(splits)

    by_row, by_group = (
        auto(5, cv=Halves()).fit(X[rows], y[rows], groups=groups).pool_path_["standard_error"][0, 0]
        for groups in (None, rows)
    )
    assert by_group / by_row == pytest.approx(2, rel=0.02)


def test_heavy_rows_that_are_never_out_of_bag_still_count(X, y):
    weights, seen = np.where(np.arange(120) < 6, 200, 1), []
    auto(oob_loss=lambda a, b: seen.append(a) or np.abs(a - b)).fit(X, y, weights)
    assert np.isin(y[:6], seen[0]).all()


@pytest.mark.parametrize("model", [auto(), auto(bootstrap=False)])
@pytest.mark.parametrize("n_rows", [1, 19])
def test_too_few_rows_keep_the_plain_mean(X, y, model, n_rows):
    model = clone(model).fit(X[:n_rows], y[:n_rows])
    assert_allclose(model.predict(X), model.ensemble_.predict(X))


@pytest.mark.parametrize(
    ("params", "groups", "message"),
    [
        ({"alpha": 1}, GROUPS, "groups must be None unless"),
        ({"alpha": "oob", "cv": 3}, None, "cv must be None unless"),
        ({"cv": KFold(3)}, GROUPS, "groups would go unused"),
        ({"cv": list(KFold(3).split(GROUPS))}, GROUPS, "groups would go unused"),
        ({"cv": GroupKFold(3)}, None, "groups"),
        ({"cv": 1}, None, "cv must be an integer from 2"),
        ({"cv": "five"}, None, "cv must be an integer"),
        ({"cv": []}, None, "at least one split"),
        ({"cv": [(np.arange(60), np.arange(50, 120))]}, None, "10 in both"),
        ({}, GROUPS[1:], "one label for each"),
        ({}, 0 * GROUPS, "at least 2 groups"),
        ({}, np.where(GROUPS, GROUPS, np.nan), "none missing"),
    ],
)
def test_bad_folds_are_refused_before_any_tree(X, y, fits, params, groups, message):
    with pytest.raises(ValueError, match=message):
        auto(**params).fit(X, y, groups=groups)
    assert fits == []


def test_a_warm_start_uses_folds_where_out_of_bag_rows_are_unknown(X, y):
    forest = auto(warm_start=True).fit(X, y).set_params(n_estimators=25).fit(X, y)
    assert plain_loss(forest) == plain_loss(auto(25).fit(X, y))
    bag = BMMBaggingRegressor(n_estimators=4, warm_start=True, alpha="auto", trend=False).fit(X, y)
    for model, n_members in ((forest, 26), (bag, 6)):
        model.set_params(n_estimators=n_members).fit(X[::-1], np.resize([0, 1], 120))
        assert plain_loss(model) > 0.2


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
def test_groups_arrive_through_a_pipeline_with_and_without_routing(X, y, cls, request):
    model = cls(n_estimators=4, alpha="auto", random_state=0)
    expected = plain_loss(model.fit(StandardScaler().fit_transform(X), y, groups=GROUPS))
    pipeline = make_pipeline(StandardScaler(), clone(model))
    pipeline.fit(X, y, **{f"{cls.__name__.lower()}__groups": GROUPS})
    assert plain_loss(pipeline[-1]) == expected
    request.getfixturevalue("routing")  # which changes how an older bag grows its trees
    expected = plain_loss(model.fit(StandardScaler().fit_transform(X), y, groups=GROUPS))
    for alias, name in ((True, "groups"), ("clinic", "clinic")):
        pipeline = make_pipeline(StandardScaler(), clone(model).set_fit_request(groups=alias))
        assert plain_loss(clone(pipeline).fit(X, y, **{name: GROUPS})[-1]) == expected


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize(
    "model", [BMMRandomForest(3, alpha=1), BMMBaggingRegressor(alpha=1), BMMEnsembleRegressor(VOTE)]
)
def test_a_routed_search_keeps_its_groups_to_itself(X, y, model):
    search = GridSearchCV(model, {"alpha": [1]}, cv=GroupKFold(2), error_score="raise")
    assert np.isfinite(search.fit(X, y, groups=GROUPS).best_score_)


@pytest.mark.slow
@pytest.mark.usefixtures("routing")
def test_groups_still_reach_members_that_ask_for_them(X, y):
    vote = VotingRegressor([("a", GridSearchCV(Ridge(), {"alpha": [1, 9]}, cv=GroupKFold(2)))])
    expected = clone(vote).fit(X, y, groups=GROUPS).predict(X)
    for alpha in (1, "auto"):
        model = BMMEnsembleRegressor(vote, alpha=alpha).fit(X, y, groups=GROUPS)
        assert_allclose(model.predict(X), expected)


def test_memory_does_not_grow_with_rows_times_trees(rng, monkeypatch):
    monkeypatch.setattr(_space, "_MOST_ROWS", 200)
    monkeypatch.setattr(_values, "_FEWEST_CACHED_BYTES", 10**6)
    monkeypatch.setattr(_in_bag, "_INDICES_AT_ONCE", 10**4)
    X, y = rng.random((20_000, 1)), rng.random(20_000)
    auto().fit(X[:50], y[:50])  # which may load numba
    tracemalloc.start()
    auto(100, max_depth=1, max_samples=100).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 100 * 8 * 0.6


def test_the_display_shows_both_kinds_of_tree_and_marks_the_choice(X, rng):
    model = auto().fit(X, rng.normal(size=len(X)))
    display, path = AlphaPathDisplay.from_estimator(model), model.alpha_path_
    assert_array_equal(display.line_.get_ydata(), model.pool_path_["loss"][0])
    assert_array_equal(display.pooled_line_.get_ydata(), path["loss"])
    assert display.choice_.get_ydata() == path["loss"][path["alpha"] == model.alpha_]
    assert f"at least {model.pool_size_} rows" in display.pooled_line_.get_label()
    plt.close(display.figure_)
