"""Everything that depends on whether an estimator is a regressor or a classifier."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, KFold

from .._members import STATISTICS
from .._utils import Floats, check_choice, check_target, warn
from ..aggregation import Aggregator, each_output


class Task(ABC):
    """The targets of one kind of estimator: how they are checked, predicted and judged."""

    name: ClassVar[str]
    losses: ClassVar[dict[str, Callable[[NDArray, Floats], Floats]]]
    calibrates: ClassVar[bool]
    statistics: ClassVar[tuple[str, ...]]
    # Alpha times the number of members: all that are tried, and those that rank the poolings.
    concentrations: ClassVar[tuple[float, ...]]
    ranking_concentrations: ClassVar[tuple[float, ...]]

    @abstractmethod
    def combine(self, aggregator: Aggregator, members: Floats) -> Floats:
        """Reduce the members' predictions, (rows, outputs, members), to (rows, outputs)."""

    @abstractmethod
    def checked_target(self, y: Any, owner: str) -> NDArray:
        """Give ``y`` as the ensemble will get it."""

    @abstractmethod
    def split(self, n_folds: int, y: NDArray, groups: Any, seed: int | None) -> Iterable[tuple]:
        """Give folds of whole groups if there are groups, and shuffle if there is a seed."""

    @abstractmethod
    def out_of_bag_results(self, y: NDArray, predictions: Floats, metric: Any) -> dict[str, Any]:
        """Give the attributes for ``oob_score``."""

    def check_loss(self, loss: Any) -> None:
        if not callable(loss):
            check_choice("oob_loss", loss, self.losses, ", or a callable that gives a loss per row")

    def row_losses(self, loss: str | Callable, y: NDArray, predictions: Floats) -> Floats:
        """Give one loss for each row of ``predictions``, which has shape (rows, outputs)."""
        function = loss if callable(loss) else self.losses[loss]
        values = np.asarray(function(y, predictions.reshape(y.shape)), dtype=np.float64)
        if values.shape not in (y.shape, y.shape[:1]):
            raise ValueError(
                f"oob_loss must give one loss per row, shape {y.shape[:1]}; {loss!r} gave shape "
                f"{values.shape}."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"oob_loss must give finite losses; {loss!r} gave NaN or infinity.")
        return values.reshape(len(values), -1).mean(axis=1)


class Regression(Task):
    name = "regressor"
    losses: ClassVar = {
        "squared_error": lambda y_true, y_pred: np.square(y_true - y_pred),
        "absolute_error": lambda y_true, y_pred: np.abs(y_true - y_pred),
    }
    calibrates = True
    statistics = STATISTICS
    concentrations = (0, 0.3, 1, 3, 10, 30, 100, np.inf)
    ranking_concentrations = (0, np.inf)

    def combine(self, aggregator: Aggregator, members: Floats) -> Floats:
        return each_output(aggregator, members)

    def checked_target(self, y: Any, owner: str) -> NDArray:
        return check_target(y, owner)

    def split(self, n_folds: int, y: NDArray, groups: Any, seed: int | None) -> Iterable[tuple]:
        if groups is not None:
            return GroupKFold(n_folds).split(y, groups=groups)
        return KFold(n_folds, shuffle=seed is not None, random_state=seed).split(y)

    def out_of_bag_results(self, y: NDArray, predictions: Floats, metric: Any) -> dict[str, Any]:
        predictions = predictions.reshape(y.shape)
        rows = _scored_rows(predictions)
        metric = metric if callable(metric) else r2_score
        score = metric(y[rows], predictions[rows]) if rows.any() else np.nan
        return {"oob_prediction_": predictions, "oob_score_": score}


def _scored_rows(predictions: Floats) -> NDArray:
    usable = np.isfinite(predictions).reshape(len(predictions), -1).all(axis=1)
    if not usable.all():
        warn(
            f"{np.sum(~usable)} of {len(usable)} rows have no finite out-of-bag prediction and are "
            "left out of oob_score_. Every member was trained on them (use more members), or a "
            "member predicts NaN or infinity for them."
        )
    return usable
