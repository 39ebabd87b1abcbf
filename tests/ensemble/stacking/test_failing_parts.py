"""Parts that raise, give nonsense or take too long."""

import threading
import time

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from sklearn_bmm import BMMStackingClassifier, BMMStackingRegressor

RIDGE = "ridge", Ridge()


CLOCK = [1.0]


class Raises(Ridge):
    def fit(self, X, y):
        raise RuntimeError("no luck")


class GivesNaN(Ridge):
    def predict(self, X):
        return np.full(len(X), np.nan)


class WildInOneFold(Ridge):
    """The fold that lacks the first row errs by ``tol`` on a row beyond 1."""

    def fit(self, X, y):
        self.is_wild_ = X[0, 0] != 0
        return super().fit(X, y)

    def predict(self, X):
        return super().predict(X) + np.where(self.is_wild_ & (X[:, 0] > 1), self.tol, 0)


@pytest.mark.parametrize(
    ("part", "reason"), [(Raises(), "RuntimeError: no luck"), (GivesNaN(), "predicts NaN")]
)
def test_a_failing_part_is_named_and_left_out(X, y, part, reason):
    with pytest.warns(UserWarning, match=f"'bad' .*{reason}"):
        model = BMMStackingRegressor([("bad", part), RIDGE], random_state=0).fit(X, y)
    assert_array_equal(
        model.predict(X), BMMStackingRegressor([RIDGE], random_state=0).fit(X, y).predict(X)
    )
    with pytest.raises(ValueError, match=f"Every part .*'bad' .*{reason}"):
        BMMStackingRegressor([("bad", part)]).fit(X, y)


@pytest.mark.parametrize("error", [1e3, 1e300, np.inf])
def test_one_wild_fold_does_not_drag_a_prediction(X, y, error):
    X[0, 0], new = 0, np.full((1, 5), 1.1)
    model = BMMStackingRegressor([("wild", WildInOneFold())], cv=KFold(5), random_state=0).fit(X, y)
    usual = model.predict(new)
    for fold in model.model_.model.model.models:
        fold.estimator.tol = error
    assert_allclose(model.predict(new), usual, atol=0.3)


class Ticks(Ridge):
    """A fit moves the test's clock by a millisecond for each row."""

    def fit(self, X, y):
        CLOCK.append(CLOCK[-1] + len(y) / 1000 * self.alpha)
        return super().fit(X, y)


@pytest.mark.parametrize(("n_rows", "limit"), [(3000, 30), (100_000, 30), (100_000, 200)])
def test_no_work_starts_that_would_end_late(n_rows, limit, rng, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: CLOCK[-1])
    X, started, n_threads = rng.normal(size=(n_rows, 2)), CLOCK[-1], threading.active_count()
    parts = [("quick", Ticks(1)), ("slow", Ticks(5))]
    model = BMMStackingRegressor(parts, time_limit=limit, random_state=0).fit(X, X[:, 0])
    assert 0.3 * limit < CLOCK[-1] - started < 1.25 * limit
    assert threading.active_count() <= n_threads
    assert model.leaderboard_["status"][:2].tolist() == ["fitted", "out of time"]
    assert np.isnan(model.oob_prediction_).any() == (n_rows > 3000)
    assert model.score(X, X[:, 0]) > 0.99


@pytest.mark.parametrize(("limit", "status"), [(1, "out of time"), (10, "fitted")])
def test_the_forest_is_not_even_tried_in_the_last_second(X, y, limit, status, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1e9)
    model = BMMStackingRegressor(["forest", "boosting"], time_limit=limit).fit(X, y)
    assert model.leaderboard_["status"][:2].tolist() == [status, "fitted"]


def test_with_no_time_boosting_gives_a_model_of_every_class(rng):
    X = rng.normal(size=(6000, 2))
    y = np.where(np.arange(6000) == 17, 2, X[:, 0] > 0)
    with pytest.warns(UserWarning, match="time_limit=1e-09"):
        model = BMMStackingClassifier(time_limit=1e-9, random_state=0).fit(X, y)
    assert model.leaderboard_["weight"].tolist() == [0, 1, 0, 0, 1]
    assert "of 6,000 rows" in model.leaderboard_["status"][-1]
    assert model.predict_proba(X).shape == model.oob_decision_function_.shape == (6000, 3)
    assert model.score(X, y) > 0.95


def test_a_limit_that_the_first_part_passes_warns_and_gives_that_part(X, y):
    with pytest.warns(UserWarning, match="time_limit=1e-09"):
        model = BMMStackingRegressor(["kernel", "net"], time_limit=1e-9, random_state=0).fit(X, y)
    assert_array_equal(
        model.predict(X), BMMStackingRegressor(["kernel"], random_state=0).fit(X, y).predict(X)
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_neither_workers_nor_a_generous_limit_change_the_model(X, y, backend):
    model = BMMStackingRegressor(["boosting", "kernel", "net", RIDGE], random_state=0)
    expected = model.fit(X, y).predict_interval(X)
    with parallel_config(backend):
        model.set_params(n_jobs=2, time_limit=600).fit(X, y)
    assert_array_equal(model.predict_interval(X), expected)


def test_a_users_part_named_forest_is_weighed_like_any_other(X, y):
    weights = [
        BMMStackingRegressor([(name, Ridge(3)), RIDGE], random_state=0)
        .fit(X, y)
        .leaderboard_["weight"]
        for name in ("forest", "other")
    ]
    assert_array_equal(*weights)
