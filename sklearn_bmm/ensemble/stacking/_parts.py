"""Fit one part of a stack on every fold, and predict with it.

A fitted part is a dict, so that a pickle names no private class. Its ``kind`` is a built-in part's
name or ``OWN``, and it has ``models``, one for each fold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import has_fit_parameter

from ..._folds import FoldPlan, Splits, TrainingSet
from ..._model import NewTable, model_of
from ..._utils import Floats, indexable, take_rows
from ...aggregation import with_all_classes
from .._boosted import BMMBoostedForest
from .._boosted_base import fit_boosted
from .._boosted_classifier import BMMBoostedForestClassifier
from ._boosting import fit_boosting, predict_boosting
from ._fold import FoldRows, Split, check_time
from ._inputs import inputs_of, learn_inputs
from ._kernel import fit_kernel, predict_kernel
from ._net import fit_net, predict_net

FOREST, BOOSTING, KERNEL, NET = BUILT_IN = "forest", "boosting", "kernel", "net"
OWN = "own"  # a user's estimator


class _Learner(NamedTuple):
    fit: Callable[[Split], Any]
    predict: Callable[[Any, NDArray, bool], Floats]


_LEARNERS = {
    BOOSTING: _Learner(fit_boosting, predict_boosting),
    KERNEL: _Learner(fit_kernel, predict_kernel),
    NET: _Learner(fit_net, predict_net),
}


@dataclass(frozen=True)
class TrainingTable:
    """The training rows as they were ``given``, and as ``numbers`` unless they are no table."""

    given: TrainingSet
    numbers: TrainingSet | None
    encoder: Any
    plan: FoldPlan
    splits: Splits


@dataclass(frozen=True)
class PartFitter:
    """``parallel`` is made by the caller, whose thread knows joblib's backend."""

    seed: int
    n_jobs: int | None
    parallel: Parallel
    deadline: float

    def fit(self, part: Any, rows: TrainingTable) -> tuple[dict[str, Any], Floats]:
        """Take a built-in name or an estimator. Also return (n_rows, n_outputs) held out."""
        if not isinstance(part, str):
            return self._own(part, rows)
        if rows.numbers is None:
            raise ValueError("it needs X to be a table with rows and columns")
        if part == FOREST:
            return self._forest(rows.numbers, rows.plan)
        if issparse(rows.numbers.X) or rows.numbers.n_outputs > 1:
            raise ValueError("it takes neither sparse input nor several outputs")
        return self._built_in(part, rows.numbers, rows.splits)

    def _forest(self, data: TrainingSet, plan: FoldPlan) -> tuple[dict[str, Any], Floats]:
        kind = BMMBoostedForest if data.classes is None else BMMBoostedForestClassifier
        forest = kind(n_jobs=self.n_jobs, random_state=self.seed)
        fit_boosted(forest, data, plan)
        name = "oob_prediction_" if data.classes is None else "oob_decision_function_"
        held_out = getattr(forest, name).reshape(len(data.y), -1)
        return {"kind": FOREST, "models": [forest]}, held_out

    def _built_in(self, kind: str, data: TrainingSet, splits: Splits) -> tuple[dict, Floats]:
        X, X_held_out = data.X, data.X_held_out
        is_counted = data.weights > 0
        weights = data.weights / data.weights[is_counted].mean()
        part: dict[str, Any] = {"kind": kind, "inputs": None, "scale": None}
        if data.classes is None:
            y = data.columns[is_counted]
            mean = np.average(y[:, 0], weights=weights[is_counted])
            part["scale"] = np.array([mean, y.std() or 1.0, y.min(), y.max()])
            targets = (data.columns - part["scale"][0]) / part["scale"][1]
        else:
            targets = 1.0 * (data.y[:, None] == data.classes)
        if kind != BOOSTING:
            is_shifted = (np.abs(X_held_out - X) > 0).any(axis=0)
            part["inputs"] = learn_inputs(X[is_counted], is_shifted, has_pieces=kind == NET)
            X, X_held_out = (inputs_of(part["inputs"], data.X, own) for own in (X, X_held_out))
        has_classes = data.classes is not None
        folds = (
            Split(
                FoldRows(X, targets, weights).take(train[is_counted[train]]),
                FoldRows(X_held_out, targets, weights).take(test),
                has_classes,
                self.seed + number,
                self.deadline,
            )
            for number, (train, test) in enumerate(splits)
        )
        part["models"] = self.parallel(delayed(_LEARNERS[kind].fit)(fold) for fold in folds)
        by_fold = [
            _in_units(part, _LEARNERS[kind].predict(model, X_held_out[test], has_classes))
            for model, (_, test) in zip(part["models"], splits, strict=True)
        ]
        return part, _joined(by_fold, splits, len(X))

    def _own(self, estimator: Any, rows: TrainingTable) -> tuple[dict[str, Any], Floats]:
        data = replace(rows.given, X=indexable(rows.given.X))
        if data.sample_weight is not None:
            data = replace(data, sample_weight=np.array(data.weights))
        key = None if data.sample_weight is None else _weights_keyword(estimator)
        estimator = _seeded(estimator, self.seed)
        results = self.parallel(
            delayed(_fit_own)(estimator, data, split, key, self.deadline) for split in rows.splits
        )
        part = {"kind": OWN, "models": [model for model, _ in results]}
        return part, _joined([found for _, found in results], rows.splits, len(data.y))


def _joined(by_fold: list[Floats], splits: Splits, n_rows: int) -> Floats:
    if not splits:
        raise ValueError("it needs at least 2 samples, to make folds of; got 1 sample")
    held_out = np.full((n_rows, by_fold[0].shape[1]), np.nan)
    for predictions, (_, test) in zip(by_fold, splits, strict=True):
        if not np.isfinite(predictions).all():
            raise ValueError("it predicts NaN or infinity")
        held_out[test] = predictions
    return held_out


def _in_units(part: dict[str, Any], predictions: Floats) -> Floats:
    """Undo the standardising of a target, and stay within its range."""
    if part["scale"] is None:
        return predictions
    mean, unit, lowest, highest = part["scale"]
    return np.clip(mean + unit * predictions, lowest, highest)


def _seeded(estimator: Any, seed: int) -> Any:
    """Return a clone in which every ``random_state`` that was None has the seed."""
    estimator = clone(estimator)
    params = estimator.get_params()
    names = [n for n in params if n.rpartition("__")[2] == "random_state" and params[n] is None]
    return estimator.set_params(**dict.fromkeys(names, seed))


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


def _fit_own(
    estimator: Any, data: TrainingSet, split: tuple, weights_key: str | None, deadline: float
) -> tuple[Any, Floats]:
    check_time(deadline)
    train = data.subset(split[0])
    if data.classes is not None and len(np.unique(train.y)) == 1:  # which many classifiers refuse
        estimator, weights_key = DummyClassifier(), None
    params = {weights_key: train.sample_weight} if weights_key else {}
    model = clone(estimator)
    model.fit(train.X, train.targets, **params)
    predictions = _predict_own(model, take_rows(data.X, split[1]), data.classes)
    if data.classes is None and predictions.shape[1] != data.n_outputs:
        raise ValueError(f"it predicts {predictions.shape[1]} outputs for {data.n_outputs}")
    return model, predictions


def _predict_own(model: Any, X: Any, classes: Any) -> Floats:
    if classes is not None:
        return with_all_classes(np.asarray(model.predict_proba(X)), model.classes_, classes)
    predictions = np.asarray(model.predict(X), dtype=np.float64)
    return predictions.reshape(len(predictions), -1)


def predict_by_fold(
    part: dict[str, Any], X: Any, numbers: Callable[[], Any], classes: Any, n_jobs: int | None
) -> Floats:
    """Return (n_rows, n_outputs or n_classes, n_folds). ``numbers`` encodes X on demand."""
    kind, models = part["kind"], part["models"]
    if kind == FOREST:
        return model_of(models[0]).predict(NewTable(numbers(), n_jobs, verbose=0))
    if kind == OWN:
        return np.stack([_predict_own(model, X, classes) for model in models], axis=2)
    X = numbers()
    if part["inputs"] is not None:
        X = inputs_of(part["inputs"], X, X).astype(np.float64)  # to round alike in any batch
    by_fold = [_LEARNERS[kind].predict(model, X, classes is not None) for model in models]
    return _in_units(part, np.stack(by_fold, axis=2))
