"""Predict a fitted model's training rows, with any changes, from the members that missed them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier

from .._folds import TrainingRecord, TrainingSet, find_duplicates, sketch_of, slack_for_transformed
from .._model import (
    Forest,
    HeldOutTable,
    HoldsModel,
    Model,
    bagged_forests,
    model_of,
    training_record_of,
    without_forecasts,
)
from .._tuning import sees_every_row, why_no_out_of_bag_rows
from .._utils import Floats, check_labels, check_target, tidy_sparse

_ADVICE = "Use sklearn.inspection.permutation_importance on a test set."


class OutOfBagModel:
    """Check that ``estimator`` was fitted on the features X and y, and that its rows can judge it.

    ``seed`` is for the draws, which differ with the number of members that missed a row.

    Attributes
    ----------
    targets : ndarray of shape (n_rows, n_outputs)
    """

    def __init__(self, estimator: Any, X: Any, y: NDArray, seed: int, is_refitted: bool) -> None:
        model = without_forecasts(model_of(estimator).behind_encoders()[1])
        data = _checked_training_set(estimator, X, y, is_refitted)
        self.targets = data.columns
        self.has_weight = data.weights > 0
        self._model = model.with_forests(partial(_with_seed, seed))
        self._table = HeldOutTable.of(model, len(y))

    def predict(self, X: Any, in_fit: Callable[[], Any], given: Any) -> Floats:
        """Return shape (n_rows, n_outputs or n_classes), with NaN where no member missed a row."""
        return self._model.predict(self._table.with_features(X, in_fit, given))[..., 0]


def checked_model(estimator: Any) -> Model:
    if not isinstance(estimator, HoldsModel):
        raise ValueError(
            "estimator must be a forest or a bag of this package, or a Pipeline that ends in "
            f"one; got {type(estimator).__name__}. {_ADVICE}"
        )
    model = model_of(estimator)
    if need := _why_no_rows(model, training_record_of(estimator)):
        raise ValueError(f"oob_permutation_importance needs {need} {_ADVICE}")
    return model


def not_the_training_data(name: str) -> ValueError:
    return ValueError(
        f"{name} must be the training data, in the order in which fit got it; got other values or "
        f"another shape. A TargetEncoder, too, gives other values after fit. {_ADVICE}"
    )


def _checked_training_set(estimator: Any, X: Any, y: NDArray, is_refitted: bool) -> TrainingSet:
    record = training_record_of(estimator)
    assert record is not None
    check_y = check_labels if is_classifier(estimator) else check_target
    data = TrainingSet(tidy_sparse(X), check_y(y, type(estimator).__name__), None, {})
    if is_classifier(estimator):
        data = replace(data, classes=estimator.classes_)
    slack = slack_for_transformed(data.X) if is_refitted else 0.0
    for name, values, allowed in (("X", data.X, slack), ("y", data.columns, 0.0)):
        if not sketch_of(values).agrees_with(getattr(record, name), allowed):
            raise not_the_training_data(name)
    data = replace(data, sample_weight=np.unpackbits(record.has_weight, count=len(y)))
    has_duplicates = record.has_duplicates
    if has_duplicates is None:
        has_duplicates = find_duplicates(data) is not None
    if record.are_rows_dependent or has_duplicates:
        cause = "was fitted with groups or an unshuffled cv"
        cause = cause if record.are_rows_dependent else "was fitted on many copies of rows"
        raise ValueError(
            f"estimator {cause}, so its out-of-bag rows are a poor judge: the members have seen "
            f"rows much like them. {_ADVICE} Keep its groups or its times apart."
        )
    return data


def _why_no_rows(model: Model, record: TrainingRecord | None) -> str | None:
    """Finish the sentence "... needs", or return None if the out-of-bag rows are known."""
    for forest in bagged_forests(model):
        if need := why_no_out_of_bag_rows(forest.members.ensemble):
            return need
        if blind := sees_every_row(forest.members.ensemble):
            return f"out-of-bag rows, and {blind} saw every row."
    if record is None:
        return (
            "the rows of each member, which are unknown for a frozen ensemble, after a merge or a "
            "warm start on other rows, and in a stored model that kept none. A compact model "
            "has dropped them: use the full model. So has a stack whose time_limit "
            "left rows out."
        )
    return None


def _with_seed(seed: int, forest: Forest) -> Forest:
    """Replace the stored draws, which are for all the members, by a recipe for any number."""
    stored = forest.aggregator
    n_draws = stored.n_draws if stored.weights is None else 2 * len(stored.weights)
    aggregator = replace(stored, n_draws=n_draws, seed=seed, weights=None)
    return replace(forest, aggregator=aggregator)
