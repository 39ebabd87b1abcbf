"""Parts that raise, give nonsense or take too long."""

import threading

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from sklearn_bmm import BMMStackingRegressor

RIDGE = "ridge", Ridge()
RELEASED = threading.Event()


@pytest.fixture(autouse=True)
def _wait_for_late_parts():
    """As it ends, one would put its test's warning filters back in place of the next test's."""
    yield
    for thread in threading.enumerate():
        if thread.name == "sklearn_bmm.ensemble.stacking":
            thread.join()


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


class Waits(Ridge):
    def fit(self, X, y):
        RELEASED.wait(60)
        return super().fit(X, y)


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


def test_a_part_that_outlasts_the_limit_is_not_waited_for(X, y, capsys):
    parts = [RIDGE, ("slow", Waits()), "net"]
    model = BMMStackingRegressor(parts, time_limit=1, random_state=0, verbose=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sklearn_bmm.ensemble._stacking_base._ALLOWED_OVERRUN", 50)
        model.fit(X, y)
    RELEASED.set()
    assert model.leaderboard_["weight"].tolist() == [1, 0, 0, 1]
    printed = capsys.readouterr().err
    assert "ridge: fitted" in printed
    assert printed.count("out of time") == 2


def test_a_limit_that_the_first_part_passes_warns_and_gives_that_part(X, y):
    with pytest.warns(UserWarning, match="time_limit=1e-09.*'kernel' took"):
        model = BMMStackingRegressor(["kernel", "net"], time_limit=1e-9, random_state=0).fit(X, y)
    assert_array_equal(
        model.predict(X), BMMStackingRegressor(["kernel"], random_state=0).fit(X, y).predict(X)
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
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
