"""Predict a fitted model's training rows, with any changes, from the members that missed them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._fitting import sketch_of, sketches_agree, slack_for_transformed
from .._held_out import UnseenRows, copied_rows, sees_every_row, why_no_out_of_bag_rows
from .._members import Members
from .._nodes import Samples
from .._predictor import Predictor, Sum
from .._tasks import TrainingSet
from .._utils import BoundedCache, Floats, check_labels, check_target, tidy_sparse
from ..aggregation import Aggregator
from ..ensemble import BaseBMMEnsemble, BMMBoostedForest, model_of

_ADVICE = "Use sklearn.inspection.permutation_importance on a test set."


class OutOfBagModel:
    """Check that ``estimator`` was fitted on X and y, and that its out-of-bag rows can judge it.

    ``seed`` is for the draws, which differ with the number of members that missed a row.

    Attributes
    ----------
    targets : ndarray of shape (n_rows, n_outputs)
    """

    def __init__(self, estimator: Any, X: Any, y: NDArray, seed: int, is_refitted: bool) -> None:
        if not isinstance(estimator, BaseBMMEnsemble | BMMBoostedForest):
            raise ValueError(
                "estimator must be a forest or a bag of this package, or a Pipeline that ends in "
                f"one; got {type(estimator).__name__}. {_ADVICE}"
            )
        model, forests = model_of(estimator)
        predictors = [model.first, model.second] if isinstance(model, Sum) else [model]
        data = _checked_training_set(forests[0], predictors[0].members, X, y, is_refitted)
        self.targets = data.columns
        self.has_weight = data.weights > 0

        n_rows = len(y)
        trained_on = [np.ones(n_rows, dtype=bool)]
        if isinstance(model, Sum):
            trained_on.append(np.unpackbits(estimator._rows_of_correction, count=n_rows).view(bool))
        self._rows = [
            UnseenRows(predictor.members, None, np.arange(n_rows), _missed(predictor.members, rows))
            for predictor, rows in zip(predictors, trained_on, strict=True)
        ]
        seeded = [_with_seed(predictor, seed) for predictor in predictors]
        self._model: Any = seeded[0]
        if isinstance(model, Sum):
            self._model = replace(model, first=seeded[0], second=seeded[1])

    def predict(self, X: Any) -> Floats:
        """Return shape (n_rows, n_outputs or n_classes), with NaN where no member missed a row."""
        table = UnseenRows.given(self._rows[0].members, X).table
        rows = tuple(replace(unseen, table=table) for unseen in self._rows)
        return self._model.predict(rows if len(rows) > 1 else rows[0])[..., 0]


def not_the_training_data(name: str) -> ValueError:
    return ValueError(
        f"{name} must be the training data, in the order in which fit got it; got other values or "
        f"another shape. A TargetEncoder, too, gives other values after fit. {_ADVICE}"
    )


def _checked_training_set(
    forest: Any, members: Members, X: Any, y: NDArray, is_refitted: bool
) -> TrainingSet:
    record = forest._training_record
    if need := _why_no_rows(forest, record):
        raise ValueError(f"oob_permutation_importance needs {need} {_ADVICE}")
    check_y = check_labels if members.classifies else check_target
    data = TrainingSet(tidy_sparse(X), check_y(y, members.owner), None, {})
    if members.classifies:
        data = replace(data, classes=forest.classes_)
    slack = slack_for_transformed(data.X) if is_refitted else 0.0
    for name, values, allowed in (("X", data.X, slack), ("y", data.columns, 0.0)):
        if not sketches_agree(sketch_of(values), record[name], allowed):
            raise not_the_training_data(name)
    if "has_weight" in record:  # which format 5 did not keep
        data = replace(data, sample_weight=np.unpackbits(record["has_weight"], count=len(y)))
    if record["has_dependent_rows"] or copied_rows(data) is not None:
        cause = "was fitted with groups or an unshuffled cv"
        cause = cause if record["has_dependent_rows"] else "was fitted on many copies of rows"
        raise ValueError(
            f"estimator {cause}, so its out-of-bag rows are a poor judge: the members have seen "
            f"rows much like them. {_ADVICE} Keep its groups or its times apart."
        )
    return data


def _why_no_rows(forest: Any, record: dict | None) -> str | None:
    """Finish the sentence "... needs", or return None if the out-of-bag rows are known."""
    if need := why_no_out_of_bag_rows(forest.ensemble_):
        return need
    if blind := sees_every_row(forest.ensemble_):
        return f"out-of-bag rows, and {blind} saw every row."
    if record is None or forest._samples_are_lost:
        return (
            "the rows of each member, which are unknown for a frozen ensemble, after a merge or a "
            "warm start on other rows, and in a model stored before version 0.5."
        )
    return None


def _missed(members: Members, trained_on: NDArray) -> NDArray:
    """Return the ``bits`` of ``UnseenRows``, for an ensemble that was given some of the rows."""
    samples = Samples(members, None, np.ones(trained_on.sum()), BoundedCache(0))
    bits = []
    for counts in samples.counts():
        is_missed = ~trained_on
        is_missed[trained_on] = counts == 0
        bits.append(np.packbits(is_missed, bitorder="little"))
    return np.array(bits)


def _with_seed(predictor: Predictor, seed: int) -> Predictor:
    """Replace the stored draws, which are for all the members, by a recipe for any number."""
    stored = predictor.aggregator
    n_draws = stored.n_draws if stored.weights is None else 2 * len(stored.weights)
    return replace(predictor, aggregator=Aggregator(stored.alpha, stored.method, n_draws, seed))
