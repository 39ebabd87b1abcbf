import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from sklearn_bmm._encoding import Folds
from sklearn_bmm._trend import _logistic, fit_additive


@pytest.mark.parametrize("n_classes", [2, 4])
def test_on_flags_it_is_scikit_learns_ridge(rng, monkeypatch, n_classes):
    monkeypatch.setattr(_logistic, "_PENALTIES", [1.0])
    monkeypatch.setattr(_logistic, "_TOLERANCE", 1e-9)
    X = rng.integers(0, 2, (900, 5)).astype(np.float32)
    y = (X @ rng.normal(size=(5, n_classes)) + rng.gumbel(size=(900, n_classes))).argmax(axis=1)
    weights = np.tile([0.5, 1.5], 450)
    folds = Folds.partition(np.arange(900) % 3)
    additive = fit_additive(X, y, weights, np.ones(5), folds, seed=0)
    oracle = LogisticRegression(tol=1e-8)  # whose penalty is 1
    found = softmax(additive.trend.at(X), axis=1)
    assert_allclose(found, oracle.fit(X, y, weights).predict_proba(X), atol=3e-3)
    train = folds.sources[1]
    expected = oracle.fit(X[train], y[train], weights[train]).predict_proba(X[~train])
    assert_allclose(additive.held_out(X)[~train, :, 0], expected, atol=3e-3)
