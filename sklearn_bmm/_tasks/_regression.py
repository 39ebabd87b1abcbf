"""The task of the regressors."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, KFold

from .._utils import Floats, check_target
from ._base import Task, scored_rows
from ._training_set import TrainingSet


class Regression(Task):
    name = "regressor"
    losses: ClassVar = {
        "squared_error": lambda y_true, y_pred: np.square(y_true - y_pred),
        "absolute_error": lambda y_true, y_pred: np.abs(y_true - y_pred),
    }
    calibrates = True
    tunes_by_default = False
    statistics = ("mean", "median")
    concentrations = (0, 0.3, 1, 3, 10, 30, 100, np.inf)
    ranking_concentrations = (0, np.inf)

    def checked_target(self, y: Any, owner: str) -> NDArray:
        return check_target(y, owner)

    def split(self, n_folds: int, y: NDArray, groups: Any, seed: int | None) -> Iterable[tuple]:
        if groups is not None:
            return GroupKFold(n_folds).split(y, groups=groups)
        return KFold(n_folds, shuffle=seed is not None, random_state=seed).split(y)

    def _apply_loss(
        self, loss: str | Callable, y: NDArray, data: TrainingSet, predictions: Floats
    ) -> Any:
        return (loss if callable(loss) else self.losses[loss])(y, predictions.reshape(y.shape))

    def out_of_bag_results(
        self, data: TrainingSet, predictions: Floats, metric: Any
    ) -> dict[str, Any]:
        y = data.targets
        predictions = predictions.reshape(y.shape)
        rows = scored_rows(predictions)
        metric = metric if callable(metric) else r2_score
        score = metric(y[rows], predictions[rows]) if rows.any() else np.nan
        return {"oob_prediction_": predictions, "oob_score_": score}
