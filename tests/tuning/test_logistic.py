import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from sklearn_bmm._folds import TrainingSet
from sklearn_bmm._tuning.trend import _logistic, fit_additive


@pytest.mark.parametrize("n_classes", [2, 4])
def test_on_flags_it_is_scikit_learns_ridge(rng, monkeypatch, n_classes):
    monkeypatch.setattr(_logistic, "_PENALTIES", [1.0])
    monkeypatch.setattr(_logistic, "_TOLERANCE", 1e-9)
    X = rng.integers(0, 2, (900, 5)).astype(np.float32)
    y = (X @ rng.normal(size=(5, n_classes)) + rng.gumbel(size=(900, n_classes))).argmax(axis=1)
    weights = np.tile([0.5, 1.5], 450)
    splits = list(KFold(3).split(X))
    data = TrainingSet(X, y, weights, {}, classes=np.arange(n_classes))
    of_all, *by_fold = fit_additive(data, np.ones(5), splits, seed=0)
    oracle = LogisticRegression(tol=1e-8)  # whose penalty is 1
    found = softmax(of_all.at(X), axis=1)
    assert_allclose(found, oracle.fit(X, y, weights).predict_proba(X), atol=3e-3)
    train, test = splits[1]
    expected = oracle.fit(X[train], y[train], weights[train]).predict_proba(X[test])
    assert_allclose(softmax(by_fold[1].at(X[test]), axis=1), expected, atol=3e-3)
