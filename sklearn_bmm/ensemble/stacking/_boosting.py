"""The part "boosting": scikit-learn's histogram boosting, stopped by the fold's test rows."""

from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from ..._utils import Floats
from ...aggregation import with_all_classes
from ._fold import Split, check_time

# These were found by trial on the tuning half of benchmarks/arena.py.
_SETTINGS = {
    "learning_rate": 0.1,
    "min_samples_leaf": 20,
    "max_features": 0.5,
    "l2_regularization": 3.0,
}
_LEAVES = 8, 64  # the least and the most
_ROOT_ROWS_FOR_A_LEAF = 8
_FIRST_ROUNDS = 20
_GROWTH = 1.5  # of the rounds between two looks at the loss, as each look bins the rows again
_MOST_ROUNDS = 700
_LEAST_GAIN = 0.002  # of the loss, for which half as many rounds again are worth their time


def fit_boosting(fold: Split) -> dict[str, Any]:
    """Its own early stopping would split groups, and takes our test rows only from version 1.7."""
    X, targets, weights = fold.train
    y = targets.argmax(axis=1) if fold.has_classes else targets[:, 0]
    kind = HistGradientBoostingClassifier if fold.has_classes else HistGradientBoostingRegressor
    booster = kind(
        max_leaf_nodes=int(np.clip(len(y) ** 0.5 / _ROOT_ROWS_FOR_A_LEAF, *_LEAVES)),
        early_stopping=False,
        warm_start=True,
        random_state=fold.seed % 2**32,
        **_SETTINGS,
    )
    is_used = ~np.isnan(X).all(axis=0)  # some versions cannot bin an empty column
    model = {"booster": booster, "is_used": is_used, "n_outputs": targets.shape[1]}
    X, best, best_loss, n_rounds = X[:, is_used].astype(np.float64), model, np.inf, _FIRST_ROUNDS
    while n_rounds <= _MOST_ROUNDS:
        check_time(fold.deadline)
        booster.set_params(max_iter=n_rounds).fit(X, y, weights if np.ptp(weights) else None)
        predictions = predict_boosting(model, fold.test.X, fold.has_classes)
        loss = fold.test.loss(predictions, fold.has_classes)
        if loss < best_loss:
            best = deepcopy(model)
        if loss >= (1 - _LEAST_GAIN) * best_loss:
            break
        best_loss, n_rounds = loss, int(_GROWTH * n_rounds)
    return best


def predict_boosting(model: dict[str, Any], X: NDArray, has_classes: bool) -> Floats:
    booster, X = model["booster"], X[:, model["is_used"]]
    if not has_classes:
        return booster.predict(X)[:, None]
    classes = np.arange(model["n_outputs"])
    if len(booster.classes_) == 1:
        return np.tile(1.0 * (classes == booster.classes_[0]), (len(X), 1))
    return with_all_classes(booster.predict_proba(X), booster.classes_, classes)
