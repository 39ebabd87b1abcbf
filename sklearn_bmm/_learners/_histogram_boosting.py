"""The learner of scikit-learn's histogram boosting, stopped by the fold's test rows."""

import time
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from .._model import Model
from .._storage import record
from .._utils import Floats
from ..aggregation import with_all_classes
from ._by_fold import LearningFold, StandardLearner
from ._crosses import Crossed, choose_crosses
from ._histogram_adapter import own_trees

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
_SECONDS_FOR_CROSSES = 2e-4  # for each row. With less time left, more rounds are the better buy


@record("histogram trees")
@dataclass(frozen=True)
class HistogramTrees(Model):
    """The ``booster`` reads the features that are marked."""

    booster: Any
    is_used: NDArray
    n_outputs: int

    def predict(self, table: Any) -> Any:
        return self.outputs(table.numbers())[..., None]

    @property
    def foreign_part(self) -> str:
        return "'boosting', whose trees this version of scikit-learn does not let us read"

    def for_new_rows(self, only_predicts: bool = False) -> Model:
        return own_trees(self.booster, self.is_used, self.n_outputs, self.outputs) or self

    def outputs(self, X: NDArray) -> Floats:
        booster, X = self.booster, X[:, self.is_used]
        if not is_classifier(booster):
            return booster.predict(X)[:, None]
        classes = np.arange(self.n_outputs)
        if len(booster.classes_) == 1:
            return np.tile(1.0 * (classes == booster.classes_[0]), (len(X), 1))
        return with_all_classes(booster.predict_proba(X), booster.classes_, classes)


class HistogramLearner(StandardLearner):
    obeys = True
    can_cut_short = True

    @staticmethod
    def fit_fold(fold: LearningFold) -> Model:
        has_time = fold.deadline - time.time() > _SECONDS_FOR_CROSSES * len(fold.train.X)
        is_free = fold.signs is None  # a cross need not keep a sign
        crosses = choose_crosses(fold.train, fold.seed) if has_time and is_free else None
        if crosses is None:
            return _boosted(fold)
        train, test = (own._replace(X=crosses.added_to(own.X)) for own in (fold.train, fold.test))
        return Crossed(_boosted(fold._replace(train=train, test=test)), crosses)


def _boosted(fold: LearningFold) -> HistogramTrees:
    """Its own early stopping would split groups, and takes test rows only from version 1.7."""
    X, targets, weights = fold.train
    y = targets.argmax(axis=1) if fold.has_classes else targets[:, 0]
    kind = HistGradientBoostingClassifier if fold.has_classes else HistGradientBoostingRegressor
    is_used = ~np.isnan(X).all(axis=0)  # some versions cannot bin an empty column
    options = {} if fold.has_classes else {"loss": fold.loss}
    booster = kind(
        monotonic_cst=None if fold.signs is None else fold.signs[is_used],
        max_leaf_nodes=int(np.clip(len(y) ** 0.5 / _ROOT_ROWS_FOR_A_LEAF, *_LEAVES)),
        early_stopping=False,
        warm_start=True,
        random_state=fold.seed % 2**32,
        **_SETTINGS | options,
    )
    model = HistogramTrees(booster, is_used, targets.shape[1])
    X = X[:, is_used].astype(np.float64)
    best, best_loss, n_rounds = model, np.inf, _FIRST_ROUNDS
    while n_rounds <= _MOST_ROUNDS:
        started = time.time()
        booster.set_params(max_iter=n_rounds).fit(X, y, weights if np.ptp(weights) else None)
        predictions = model.outputs(fold.test.X)
        loss = fold.test.loss(predictions, fold.has_classes, fold.loss)
        if loss < best_loss:
            best = deepcopy(model)
        if loss >= (1 - _LEAST_GAIN) * best_loss:
            break
        now = time.time()
        if now + _GROWTH * (now - started) > fold.deadline:  # the next look takes about so long
            break
        best_loss, n_rounds = loss, int(_GROWTH * n_rounds)
    return best
