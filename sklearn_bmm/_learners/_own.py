"""The learner of a user's own estimator, which gets the rows as they were given."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._folds import TrainingSet
from .._model import Model, NewTable
from .._storage import record
from .._utils import Floats, indexable, take_rows, with_seeds
from ..aggregation import with_all_classes
from ._by_fold import FoldLearner
from ._learner import FittedPart
from ._table import TrainingTable, check_time


@record("user's model")
@dataclass(frozen=True)
class UsersModel(Model):
    estimator: Any
    classes: Any

    def predict(self, table: Any) -> Any:
        X = table.as_given()
        if self.classes is None:
            predictions = np.asarray(self.estimator.predict(X), dtype=np.float64)
            return predictions.reshape(len(predictions), -1, 1)
        probabilities = np.asarray(self.estimator.predict_proba(X))
        return with_all_classes(probabilities, self.estimator.classes_, self.classes)[..., None]


@dataclass(frozen=True)
class UsersLearner(FoldLearner):
    estimator: Any

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart:
        data = replace(table.given, X=indexable(table.given.X))
        key = None
        if data.sample_weight is not None:
            data = replace(data, sample_weight=np.array(data.weights))
            key = _weights_keyword(self.estimator)
        estimator = with_seeds(clone(self.estimator), table.seed)
        return self._fit_folds(table, partial(_fit_fold, estimator, data, key, table.deadline))


def _weights_keyword(estimator: Any) -> str:
    """Without metadata routing, the weights for a Pipeline go to its last step."""
    if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
        name, last = estimator.steps[-1]
        return f"{name}__{_weights_keyword(last)}"
    if not any(
        has_fit_parameter(estimator, n) for n in ("sample_weight", "params", "fit_params", "kwargs")
    ):
        raise ValueError(f"{type(estimator).__name__} takes no sample_weight")
    return "sample_weight"


def _fit_fold(
    estimator: Any,
    data: TrainingSet,
    weights_key: str | None,
    deadline: float,
    number: int,
    train: NDArray,
    test: NDArray,
) -> tuple[Model, Floats]:
    check_time(deadline)
    seen = data.subset(train)
    if data.classes is not None and len(np.unique(seen.y)) == 1:  # which many classifiers refuse
        estimator, weights_key = DummyClassifier(), None
    model = UsersModel(clone(estimator), data.classes)
    model.estimator.fit(
        seen.X, seen.targets, **{weights_key: seen.sample_weight} if weights_key else {}
    )
    predictions = model.predict(NewTable(take_rows(data.X, test)))[..., 0]
    if data.classes is None and predictions.shape[1] != data.n_outputs:
        raise ValueError(f"it predicts {predictions.shape[1]} outputs for {data.n_outputs}")
    return model, predictions
