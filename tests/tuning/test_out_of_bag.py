import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor, VotingRegressor
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

from sklearn_bmm import (
    AlphaPathDisplay,
    BMMBaggingRegressor,
    BMMEnsembleRegressor,
    BMMRandomForest,
    bmm,
)
from sklearn_bmm._trees.members import _base as _members
from sklearn_bmm._tuning import _space


def unseen_predictions(model, X):
    """For each row, the predictions of the members that did not train on it."""
    samples = [set(rows) for rows in model.estimators_samples_]
    members = model.predict_members(X)
    return [members[i][..., [i not in rows for rows in samples]] for i in range(len(X))]


@pytest.fixture
def wild_y(y):
    y[::10] *= 10
    return y


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
def test_oob_prediction_keeps_the_total_concentration(X, y, cls, method):
    model = cls(n_estimators=25, alpha=0.1, method=method, oob_score=True, random_state=0).fit(X, y)
    expected = [
        bmm(values, alpha=0.1 * 25 / len(values), method=method, random_state=0)
        for values in unseen_predictions(model, X)
    ]
    assert_allclose(model.oob_prediction_, expected, rtol=1e-7)
    assert model.oob_score_ == pytest.approx(r2_score(y, expected))


def test_infinite_alpha_is_sklearns_score_in_any_block_size(rng, monkeypatch):
    monkeypatch.setattr(_members, "_ROWS_PER_BLOCK", 70)
    monkeypatch.setattr(_members, "_ROWS_PER_ORDERING", 300)
    X, y = rng.random((700, 3)), rng.random(700)
    params = {"n_estimators": 30, "oob_score": mean_absolute_error, "random_state": 0}
    ours, theirs = BMMRandomForest(alpha=np.inf, **params), RandomForestRegressor(**params)
    assert_allclose(ours.fit(X, y).oob_prediction_, theirs.fit(X, y).oob_prediction_)
    assert ours.oob_score_ == pytest.approx(theirs.oob_score_)
    assert_allclose(ours.predict(X), theirs.predict(X))


def test_a_row_that_every_member_saw_is_nan_and_unscored(X, y):
    with pytest.warns(UserWarning, match="left out of oob_score_"):
        forest = BMMRandomForest(3, oob_score=True, random_state=0, alpha=1).fit(X, y)
    scored = np.array([values.size > 0 for values in unseen_predictions(forest, X)])
    assert_array_equal(np.isnan(forest.oob_prediction_), ~scored)
    assert forest.oob_score_ == r2_score(y[scored], forest.oob_prediction_[scored])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(40, oob_score=True, alpha=1),
        BMMBaggingRegressor(n_estimators=40, oob_score=True, max_samples=60, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(40, bootstrap=True, oob_score=True)),
    ],
)
def test_pure_noise_scores_badly(X, rng, model, weighted):
    weights = rng.integers(0, 3, len(X)) if weighted else None
    model.set_params(alpha="oob", random_state=0).fit(X, rng.normal(size=len(X)), weights)
    assert model.oob_score_ < 0.05


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
def test_several_integer_targets(X, y, cls):
    target = np.column_stack([y, 3 * y]).astype(int)
    model = cls(n_estimators=30, alpha="oob", oob_score=True, random_state=0).fit(X, target)
    assert model.oob_prediction_.shape == target.shape
    assert model.oob_score_ == r2_score(target, model.oob_prediction_) > 0.5


@pytest.mark.parametrize(
    ("oob_loss", "loss"),
    [
        ("squared_error", np.square),
        ("absolute_error", np.abs),
        (lambda a, b: (a - b) ** 4, lambda r: r**4),
    ],
)
def test_the_path_honours_weights_and_outputs(X, y, rng, oob_loss, loss):
    target, weights = np.column_stack([y, y**2]), rng.integers(0, 3, len(y))
    forest = BMMRandomForest(60, alpha="oob", oob_loss=oob_loss, random_state=0)
    forest.set_params(pool_statistic="mean").fit(X, target, weights)  # so, with no rescaling
    unseen, path = unseen_predictions(forest, X), forest.alpha_path_
    median, mean = (
        loss(np.array([end(values, axis=1) for values in unseen]) - target).mean(axis=1)
        for end in (np.median, np.mean)
    )
    assert_allclose(path["alpha"] * 60, [0, 0.3, 1, 3, 10, 30, 100, np.inf])
    assert_allclose(path["loss"][[0, -1]], np.average([median, mean], axis=1, weights=weights))
    rows = rng.choice(np.flatnonzero(weights), (4000, np.count_nonzero(weights)))
    resampled = np.average((median - mean)[rows], axis=1, weights=weights[rows])
    assert_allclose(path["standard_error"][[0, -1]], [resampled.std(), 0], rtol=0.1)


def test_wild_targets_lead_to_a_small_alpha_that_is_then_used(X, wild_y, method):
    params = {"n_estimators": 40, "method": method, "oob_loss": "absolute_error", "random_state": 0}
    forest = BMMRandomForest(alpha="oob", **params).fit(X, wild_y)
    assert forest.alpha_ < 0.05
    fixed = BMMRandomForest(alpha=forest.alpha_, **params).fit(X, wild_y)
    assert_array_equal(forest.predict(X), fixed.predict(X))


def test_the_guard_keeps_the_mean_when_a_gain_is_only_noise(X, y):
    calls = iter(range(8, 0, -1))
    noise = np.resize([1.0, -1.0], len(y))

    def loss(y_true, y_pred):
        return 5 + (noise - 0.01) * (next(calls) > 1)

    forest = BMMRandomForest(30, alpha="oob", oob_loss=loss, random_state=0).fit(X, y)
    assert forest.alpha_path_["loss"][0] < forest.alpha_path_["loss"][-1]
    assert forest.alpha_ == np.inf


def test_a_large_training_set_is_subsampled_by_the_seed(X, y, monkeypatch):
    monkeypatch.setattr(_space, "_MOST_ROWS", 50)
    seen = []

    def loss(y_true, y_pred):
        seen.append(y_true)
        return np.square(y_true - y_pred)

    for _ in range(2):
        forest = BMMRandomForest(30, alpha="oob", oob_loss=loss, random_state=0).fit(X, y)
    assert len(seen[0]) == 50
    assert_array_equal(seen[0], seen[-1])
    means = np.array([values.mean() for values in unseen_predictions(forest, X)])
    assert forest.alpha_path_["loss"][-1] == pytest.approx(
        np.square(means - y)[np.isin(y, seen[0])].mean()
    )


@pytest.mark.parametrize(("n_rows", "n_trees"), [(1, 30), (8, 30), (120, 1)])
def test_too_few_rows_keep_the_mean(X, y, n_rows, n_trees):
    with pytest.warns(UserWarning, match="too few out-of-bag rows"):
        forest = BMMRandomForest(n_trees, alpha="oob").fit(X[:n_rows], y[:n_rows])
    assert forest.alpha_ == np.inf
    with pytest.raises(ValueError, match="no path"):
        AlphaPathDisplay.from_estimator(forest)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BMMRandomForest(alpha="oob", bootstrap=False), "bootstrap=False"),
        (BMMRandomForest(oob_score=True, bootstrap=False, alpha=1), "bootstrap=False"),
        (BMMBaggingRegressor(alpha="oob", warm_start=True), "warm_start=True"),
        (BMMEnsembleRegressor(ExtraTreesRegressor(), alpha="oob"), "bootstrap=False"),
        (BMMEnsembleRegressor(VotingRegressor([("a", Ridge())]), alpha="oob"), "has none"),
        (BMMRandomForest(20, alpha="oob", oob_loss=mean_absolute_error), "one loss per row"),
        (BMMRandomForest(20, alpha="oob", oob_loss=lambda a, b: a * np.nan), "finite"),
    ],
)
def test_what_cannot_be_tuned_out_of_bag_is_refused(X, y, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_warm_start_scores_only_while_the_rows_stay_the_same(X, y):
    params = {"oob_score": True, "alpha": "oob", "random_state": 0}
    forest = BMMRandomForest(30, warm_start=True, **params).fit(X, y)
    forest.set_params(n_estimators=40).fit(X, y)
    assert forest.oob_score_ == BMMRandomForest(40, **params).fit(X, y).oob_score_
    forest.set_params(n_estimators=41, alpha=1, oob_score=False).fit(X[::-1], y[::-1])
    with pytest.raises(ValueError, match="same y"):
        forest.set_params(n_estimators=42, oob_score=True).fit(X[::-1], y[::-1])


class ColumnMember(KNeighborsRegressor):
    def predict(self, X):
        return super().predict(X)[:, None]


class FragileMember(KNeighborsRegressor):
    def predict(self, X):
        return np.select([X[:, 0] > 0.9, X[:, 0] < 0.1], [np.nan, np.inf], super().predict(X))


def test_odd_members_affect_only_their_rows(X, y):
    params = {"n_estimators": 30, "alpha": 1, "oob_score": True, "random_state": 0}
    plain = BMMBaggingRegressor(KNeighborsRegressor(), **params).fit(X, y)
    column = BMMBaggingRegressor(ColumnMember(), **params).fit(X, y)
    assert_array_equal(column.predict(X), plain.predict(X), strict=True)
    assert_array_equal(column.oob_prediction_, plain.oob_prediction_, strict=True)

    with pytest.warns(UserWarning, match="NaN or infinity"):
        fragile = BMMBaggingRegressor(FragileMember(), **params).fit(X, y)
    broken = [X[:, 0] > 0.9, X[:, 0] < 0.1], [np.nan, np.inf]
    assert_array_equal(fragile.predict(X), np.select(*broken, plain.predict(X)))
    assert_array_equal(fragile.oob_prediction_, np.select(*broken, plain.oob_prediction_))
    fragile.set_params(alpha="oob", oob_score=False).fit(X, y)
    assert np.isfinite(fragile.alpha_path_["loss"]).all()


def test_the_display_draws_the_path_and_the_choice(X, wild_y):
    import matplotlib.pyplot as plt

    model = make_pipeline(BMMRandomForest(30, alpha="oob", random_state=0)).fit(X, wild_y)
    display, path = AlphaPathDisplay.from_estimator(model, color="k"), model[-1].alpha_path_
    assert_array_equal(display.line_.get_ydata(), path["loss"])
    assert path["alpha"][display.choice_.get_xdata()] == model[-1].alpha_
    band = display.fill_between_.get_paths()[0].vertices[:, 1]
    assert band.max() == (path["loss"] + path["standard_error"]).max()
    plt.close(display.figure_)
    with pytest.raises(ValueError, match="alpha='oob'"):
        AlphaPathDisplay.from_estimator(BMMRandomForest(2, alpha=1).fit(X, wild_y))
