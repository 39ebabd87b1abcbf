"""The gains that the README reports, on bundled and generated data. Each bound is set a little
above today's ratio, so that a loss of accuracy is noticed."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import is_classifier
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, make_friedman1
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from sklearn_bmm import (
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMRandomForest,
    BMMRandomForestClassifier,
)

OPTIONS = {"n_estimators": 40, "random_state": 0}


def friedman(return_X_y):
    return make_friedman1(2000, noise=1.0, random_state=0)


def shops(return_X_y):
    rng = np.random.default_rng(0)
    shop, size = rng.integers(0, 150, 2000), rng.normal(size=2000)
    X = pd.DataFrame({"shop": [f"shop {number}" for number in shop], "size": size})
    return X, rng.normal(size=150)[shop] + size + rng.normal(size=2000) / 2


def loss(model, X, y):
    model.fit(X[::2], y[::2])
    if is_classifier(model):
        return np.square(model.predict_proba(X[1::2]) - (y[1::2, None] == model.classes_)).sum()
    return np.square(model.predict(X[1::2]) - y[1::2]).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "load", "bound"),
    [
        (BMMRandomForest(alpha="auto", trend="auto", **OPTIONS), load_diabetes, 0.92),
        (BMMRandomForest(alpha="auto", trend="auto", **OPTIONS), friedman, 0.57),
        (BMMBoostedForest(**OPTIONS), friedman, 0.45),
        (BMMBoostedForest(**OPTIONS), shops, 0.33),
        (BMMRandomForestClassifier(**OPTIONS), load_digits, 0.51),
        (BMMBoostedForestClassifier(**OPTIONS), load_digits, 0.40),
        (BMMBoostedForestClassifier(**OPTIONS), load_breast_cancer, 0.75),
    ],
)
def test_the_loss_over_the_plain_forests(model, load, bound):
    X, y = load(return_X_y=True)
    plain = (RandomForestClassifier if is_classifier(model) else RandomForestRegressor)(**OPTIONS)
    numbers = pd.get_dummies(X) if isinstance(X, pd.DataFrame) else X
    ratio = loss(model, X, y) / loss(plain, numbers, y)
    assert ratio < bound
