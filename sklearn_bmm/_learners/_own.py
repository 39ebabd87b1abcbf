"""The learner of a user's own estimator, which gets the rows as they were given."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._folds import TrainingSet
from .._model import Model, NewTable
from .._storage import record
from .._utils import Floats, indexable, take_rows, warn, with_seeds
from ..aggregation import with_all_classes
from ._by_fold import FoldLearner
from ._learner import CannotObey, FittedPart
from ._table import TrainingTable


@record("user's model")
@dataclass(frozen=True)
class UsersModel(Model):
    """If it has ``stand_ins``, it reads the encoder's numbers, with those in place of NaN."""

    estimator: Any
    classes: Any
    name: str = ""
    stand_ins: NDArray | None = None

    @property
    def foreign_part(self) -> str:
        return (
            f"{self.name!r}, a {type(self.estimator).__name__}"
            if self.name
            else f"a {type(self.estimator).__name__}"
        )

    def predict(self, table: Any) -> Any:
        X = table.as_given() if self.stand_ins is None else _filled(table.numbers(), self.stand_ins)
        if self.classes is None:
            predictions = np.asarray(self.estimator.predict(X), dtype=np.float64)
            return predictions.reshape(len(predictions), -1, 1)
        probabilities = np.asarray(self.estimator.predict_proba(X))
        return with_all_classes(probabilities, self.estimator.classes_, self.classes)[..., None]


def _filled(X: NDArray, stand_ins: NDArray) -> NDArray:
    return np.where(np.isnan(X), stand_ins, X)


@dataclass(frozen=True)
class UsersLearner(FoldLearner):
    """One that ``asks_for_numbers`` gets the encoder's, and so does one that fails on text."""

    estimator: Any
    asks_for_numbers: bool

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart:
        if table.signs is not None:
            raise CannotObey("nothing shows that it follows monotonic_cst")
        if table.encoder is None or self.asks_for_numbers:
            return self._fit(table, table.encoder is not None)
        try:
            return self._fit(table, False)
        except (TypeError, ValueError) as error:
            part = self._fit(table, True)
            warn(
                f"The part {self.name!r} failed on the raw table ({type(error).__name__}: "
                f"{str(error)[:200]}), and got the encoder's numbers. To ask for those, list it as "
                f"({self.name!r}, estimator, 'encoded')."
            )
            return part

    def _fit(self, table: TrainingTable, reads_numbers: bool) -> FittedPart:
        given = table.given
        data = replace(given, X=indexable(given.X))
        model = UsersModel(with_seeds(clone(self.estimator), table.seed), data.classes, self.name)
        if reads_numbers:
            stand_ins = np.full(table.X.shape[1], np.nan, dtype=np.float32)
            if not (
                hasattr(self.estimator, "__sklearn_tags__")
                and get_tags(self.estimator).input_tags.allow_nan
            ):
                stand_ins = np.ma.median(np.ma.masked_invalid(table.X), axis=0).filled(0)
            data = replace(data, X=_filled(table.X, stand_ins), held_out_features=table.X_held_out)
            model = replace(model, stand_ins=stand_ins)
        params = {}
        if data.sample_weight is not None:
            params[_weights_keyword(self.estimator)] = np.array(data.weights)
        if data.groups is not None and (key := _groups_keyword(self.estimator)):
            params[key] = np.asarray(data.groups)
        return self._fit_folds(table, partial(_fit_fold, model, replace(data, params=params)))


def _groups_keyword(estimator: Any) -> str | None:
    """Return None unless its fit asks for groups, as a search with a group splitter does."""
    if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
        name, last = estimator.steps[-1]
        return (key := _groups_keyword(last)) and f"{name}__{key}"
    asks = has_fit_parameter(estimator, "groups") and not get_config()["enable_metadata_routing"]
    with suppress(NotImplementedError):
        asks = asks or bool(get_routing_for_object(estimator).consumes("fit", ["groups"]))
    return "groups" if asks else None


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
    template: UsersModel,
    data: TrainingSet,
    deadline: float,
    number: int,
    train: NDArray,
    test: NDArray,
) -> tuple[Model, Floats]:
    """It cannot be stopped, so the ``deadline`` only decides whether it starts."""
    seen = data.subset(train)
    model, params = replace(template, estimator=clone(template.estimator)), seen.params
    if data.classes is not None and len(np.unique(seen.y)) == 1:  # which many classifiers refuse
        model, params = replace(model, estimator=DummyClassifier()), {}
    model.estimator.fit(seen.X, seen.targets, **params)
    predictions = model.predict(NewTable.of_numbers(take_rows(data.X_held_out, test)))[..., 0]
    if data.classes is None and predictions.shape[1] != data.n_outputs:
        raise ValueError(f"it predicts {predictions.shape[1]} outputs for {data.n_outputs}")
    return model, predictions
