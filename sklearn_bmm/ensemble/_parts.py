"""The parts of a larger model. Each is fitted to one plan of folds, through one contract."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .._folds import FoldPlan, Splits, TrainingSet, fold_of_each_row
from .._model import Additive, HeldOutTable, Model, model_of
from .._tuning import fit_additive
from .._utils import Floats
from ._base import BaseBMMEnsemble, fit_forest

_N_FOLDS = 5  # for a part that has no out-of-bag rows, as scikit-learn's default


class FittedPart(NamedTuple):
    """A model, and what it predicts for each training row without that row's target.

    Attributes
    ----------
    held_out : ndarray of shape (n_rows, n_outputs or n_classes)
        NaN where a row cannot be held out.
    splits : list or None
        The folds that gave them, or None for out-of-bag rows.
    scored_rows, scored : ndarray, and ndarray like ``held_out``, or None
        The sample of rows on which the part tuned itself, fold by fold, and its predictions then.
        None if the rows were too few.
    """

    model: Model
    held_out: Floats
    splits: Splits | None
    scored_rows: NDArray | None
    scored: Floats | None


class Part(Protocol):
    """It learns from ``data.X``, and predicts held-out rows from ``data.X_held_out``."""

    def fit(self, data: TrainingSet, folds: FoldPlan) -> FittedPart | None:
        """Return None if it finds nothing to fit."""


@dataclass(frozen=True)
class ForestPart:
    """One of our ensembles, with any trend. It is fitted in place."""

    estimator: BaseBMMEnsemble
    calibrates: bool

    def fit(self, data: TrainingSet, folds: FoldPlan) -> FittedPart:
        fitted = fit_forest(self.estimator, data, folds, self.calibrates)
        model = model_of(self.estimator)
        if (search := fitted.held_out) is None:
            are_unseen = folds.splits is None and folds.groups is None
            return FittedPart(
                model, fitted.out_of_bag() * (1 if are_unseen else np.nan), None, None, None
            )
        held_out = fitted.held_out_predictions()
        return FittedPart(
            model, held_out, search.real_splits(), search.rows, fitted.scored_predictions()
        )


@dataclass(frozen=True)
class AdditivePart:
    """A logistic regression on linear splines of the features that have ``importances``."""

    importances: Floats
    seed: int

    def fit(self, data: TrainingSet, folds: FoldPlan) -> FittedPart | None:
        splits = folds.splits_to_cross_fit(_N_FOLDS, self.seed)
        trends = fit_additive(data, self.importances, splits, self.seed)
        if not trends:
            return None
        by_fold = [{"values": trend.values, "missing": trend.missing} for trend in trends[1:]]
        model = Additive(trends[0], by_fold, fold_of_each_row(splits))
        held_out = model.predict(HeldOutTable(None, {}).with_features(data.X_held_out))[..., 0]
        rows = np.concatenate([test for _, test in splits])
        return FittedPart(model, held_out, splits, rows, held_out)
