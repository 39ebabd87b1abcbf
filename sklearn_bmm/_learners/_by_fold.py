"""Learners that are fitted once for each fold, and predict the BMM of those fits."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils.parallel import Parallel

from .._folds import N_FOLDS, cross_fit
from .._model import Model, NewTable, Table
from .._storage import record
from .._utils import Floats
from ..aggregation import Aggregator, class_probabilities, each_output
from ._inputs import Standardised, inputs_of, learn_inputs
from ._learner import FittedPart, Learner
from ._table import TrainingTable

_MOST_FOLDS = 20  # more, as of leave-one-out, are merged into so many
# A fold is wild if it lies so many of the folds' median deviations from their median, and also
# further than the targets' standard deviation. Among five folds, the BMM alone would only damp it.
_WILD_FROM = 20


@record("by fold")
@dataclass(frozen=True)
class ByFold(Model):
    """``spreads`` has the standard deviations of a regressor's targets, and is None for classes."""

    models: list[Model]
    aggregator: Aggregator
    spreads: Floats | None

    def predict(self, table: Table) -> Any:
        by_fold = np.concatenate([model.predict(table) for model in self.models], axis=2)
        if by_fold.shape[2] == 1:
            return by_fold
        aggregator = self.aggregator
        if self.spreads is None:
            return class_probabilities(aggregator, by_fold)[..., None]
        if aggregator.alpha < np.inf:
            medians = np.median(np.nan_to_num(by_fold, nan=np.inf), axis=2, keepdims=True)
            gaps = np.nan_to_num(np.abs(by_fold - medians), nan=np.inf)
            usual = np.maximum(
                np.median(gaps, axis=2, keepdims=True), self.spreads[:, None] / _WILD_FROM
            )
            by_fold = np.where(gaps / _WILD_FROM > usual, medians, by_fold)
        return each_output(aggregator, by_fold)[..., None]


@record("in units")
@dataclass(frozen=True)
class InUnits(Model):
    """Undo the standardising of a target, and stay within its range."""

    model: Model
    mean: float
    unit: float
    lowest: float
    highest: float

    def predict(self, table: Table) -> Any:
        return np.clip(self.mean + self.unit * self.model.predict(table), self.lowest, self.highest)


class FoldRows(NamedTuple):
    """``targets`` is (n_rows, 1) and standardised, or (n_rows, n_classes) with a 1 in each row."""

    X: NDArray
    targets: Floats
    weights: Floats

    def take(self, rows: Any) -> "FoldRows":
        return FoldRows(self.X[rows], self.targets[rows], self.weights[rows])

    def loss(self, predictions: Floats, has_classes: bool) -> float:
        """Return the summed log loss, or squared error."""
        if has_classes:
            own = (predictions * self.targets).sum(axis=1)
            return float(-self.weights @ np.log(np.maximum(own, 1e-15)))
        return float(self.weights @ np.square(predictions - self.targets)[:, 0])


class LearningFold(NamedTuple):
    """A learner learns from ``train``, and may use ``test`` only to tell when to stop."""

    train: FoldRows
    test: FoldRows
    has_classes: bool
    seed: int
    deadline: float


@dataclass(frozen=True)
class FoldLearner(Learner):
    """``parallel`` is made by the caller, whose thread knows joblib's backend."""

    alpha: float
    parallel: Parallel

    def _fit_folds(
        self, table: TrainingTable, fit: Callable[[int, NDArray, NDArray], tuple[Model, Floats]]
    ) -> FittedPart:
        """``fit`` is as for ``cross_fit``."""
        data, folds = table.data, table.folds
        n_folds = (
            N_FOLDS if folds.cv is None else int(np.clip(len(folds.splits or ()), 2, _MOST_FOLDS))
        )
        if not (splits := table.splits(n_folds)):
            raise ValueError("it needs at least 2 samples, to make folds of; got 1 sample")
        models, held_out = cross_fit(fit, splits, data.truth.shape, self.parallel)
        if not all(np.isfinite(held_out[test]).all() for _, test in splits):
            raise ValueError("it predicts NaN or infinity")
        aggregator = Aggregator(self.alpha, "sample", seed=table.seed)
        aggregator = replace(aggregator, weights=aggregator.draw_weights(len(models)))
        spreads = data.columns[data.weights > 0].std(axis=0) if data.classes is None else None
        return FittedPart(ByFold(models, aggregator, spreads), held_out, splits)


@dataclass(frozen=True)
class StandardLearner(FoldLearner):
    """One for a dense table and a standardised target. A subclass only writes ``fit_fold``."""

    standardises_inputs: ClassVar[bool] = False
    cuts_pieces: ClassVar[bool] = False  # as ``learn_inputs`` can

    @staticmethod
    @abstractmethod
    def fit_fold(fold: LearningFold) -> Model:
        """Return a model that reads ``table.numbers()``."""

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart:
        data, X, X_held_out = table.data, table.X, table.X_held_out
        if issparse(X) or data.n_outputs > 1:
            raise ValueError("it takes neither sparse input nor several outputs")
        is_counted = data.weights > 0
        weights = data.weights / data.weights[is_counted].mean()
        targets, scale = data.truth, None
        if data.classes is None:
            y = data.targets[is_counted]
            mean, unit = float(np.average(y, weights=weights[is_counted])), float(y.std()) or 1.0
            targets, scale = (targets - mean) / unit, (mean, unit, float(y.min()), float(y.max()))
        inputs = None
        if self.standardises_inputs:
            is_shifted = (np.abs(X_held_out - X) > 0).any(axis=0)
            inputs = learn_inputs(X[is_counted], is_shifted, self.cuts_pieces)
            X, X_held_out = (inputs_of(inputs, table.X, own) for own in (X, X_held_out))

        rows = FoldRows(X, targets, weights), FoldRows(X_held_out, targets, weights)
        everything = LearningFold(*rows, data.classes is not None, table.seed, table.deadline)
        part = self._fit_folds(table, partial(_fit_fold, self.fit_fold, everything, scale))
        return part if inputs is None else replace(part, model=Standardised(part.model, inputs))


def _fit_fold(
    fit: Callable[[LearningFold], Model],
    everything: LearningFold,
    scale: tuple | None,
    number: int,
    train: NDArray,
    test: NDArray,
) -> tuple[Model, Floats]:
    fold = everything._replace(
        train=everything.train.take(train[everything.train.weights[train] > 0]),
        test=everything.test.take(test),
        seed=everything.seed + number,
    )
    model = fit(fold) if scale is None else InUnits(fit(fold), *scale)
    return model, model.predict(NewTable.of_numbers(fold.test.X))[..., 0]
