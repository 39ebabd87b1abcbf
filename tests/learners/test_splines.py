"""The one spline model, against other solvers. On features of 0 and 1, a term is its feature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import KFold

from sklearn_bmm._folds import FoldPlan, TrainingSet, task_of
from sklearn_bmm._learners import SplineLearner, _spline_model, training_table
from sklearn_bmm._model import NewTable


@pytest.fixture
def X(rng, monkeypatch):
    monkeypatch.setattr(_spline_model, "_PENALTIES", [1.0])
    monkeypatch.setattr(_spline_model, "_TOLERANCE", 1e-9)
    return rng.integers(0, 2, (900, 5)).astype(np.float32)


def fitted(link, X, y, weights=None, classes=None, signs=None):
    data = TrainingSet(X, y, weights, {}, classes=classes)
    table = training_table(data, FoldPlan(task_of(data), data, KFold(3)), None, signs, 0, "test")
    part = SplineLearner("splines", [link], "squared_error").fit(table, None)
    return part.model.predict(NewTable(X))[..., 0], part.held_out


@pytest.mark.parametrize("n_classes", [2, 4])
def test_classes_get_scikit_learns_ridge(rng, X, n_classes):
    y = (X @ rng.normal(size=(5, n_classes)) + rng.gumbel(size=(900, n_classes))).argmax(axis=1)
    weights = np.tile([0.5, 1.5], 450)
    found, held_out = fitted("logit", X, y, weights, np.arange(n_classes))
    oracle = LogisticRegression(tol=1e-8)  # whose penalty is 1
    assert_allclose(found, oracle.fit(X, y, weights).predict_proba(X), atol=5e-3)
    expected = oracle.fit(X[300:], y[300:], weights[300:]).predict_proba(X[:300])
    assert_allclose(held_out[:300], expected, atol=5e-3)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_counts_get_scikit_learns_poisson_regression(rng, X, unit):
    y = rng.poisson(np.exp(1 + X @ rng.uniform(-0.4, 0.4, 5)))
    expected = PoissonRegressor(alpha=1e-6, tol=1e-8).fit(X, y).predict(X)
    assert_allclose(fitted("log", X, unit * y)[0][:, 0] / unit, expected, rtol=0.02)


def test_signed_slopes_are_bounded_least_squares(rng, X):
    y, signs = X @ [1, -1, 2, -2, 1] + rng.normal(size=900), np.array([1, 1, -1, -1, 0])
    bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    centred = X.astype(np.float64) - X.mean(axis=0)
    slopes = lsq_linear(np.r_[centred, np.eye(5)], np.r_[y - y.mean(), np.zeros(5)], bounds).x
    found = fitted("identity", X, y, signs=signs)[0][:, 0]
    assert_allclose(found, y.mean() + centred @ slopes, atol=2e-3)
