"""Learners that are fitted once for each fold, and predict the BMM of those fits."""

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils.parallel import Parallel

from .._folds import LOSSES_OF_NUMBERS, N_FOLDS, cross_fit, fold_of_each_row
from .._model import Model, NewTable, Table
from .._storage import record
from .._utils import Floats
from ..aggregation import Aggregator
from ._clock import Schedule, check_time
from ._inputs import InputTables, Standardised, learn_inputs
from ._learner import CannotObey, FittedPart, Learner
from ._table import TrainingTable

_MOST_FOLDS = 20  # more, as of leave-one-out, are merged into so many
# A fold is wild if it lies so many of the folds' median deviations from their median, and also
# further than the targets' standard deviation. Among five folds, the BMM alone would only damp it.
_WILD_FROM = 20.0
_HUGE = 1e307


@record("by fold")
@dataclass(frozen=True)
class ByFold(Model):
    """``spreads`` has the standard deviations of a regressor's targets, and is None for classes.

    ``fold_of_row`` tells which model was tested on each training row.
    """

    models: list[Model]
    aggregator: Aggregator
    spreads: Floats | None
    fold_of_row: NDArray | None = None

    def predict(self, table: Any) -> Any:
        return table.over_folds(self)

    def of_each_fold(self, table: Table) -> Any:
        """Return (rows, outputs, folds), with the median in place of a wild fold."""
        by_fold = np.concatenate([model.predict(table) for model in self.models], axis=2)
        if self.spreads is None or self.aggregator.alpha == np.inf or len(self.models) == 1:
            return by_fold
        finite = np.where(
            np.equal(by_fold, by_fold), np.minimum(np.maximum(by_fold, -_HUGE), _HUGE), _HUGE
        )
        medians = self._medians(finite)
        gaps = np.maximum(finite - medians, medians - finite)
        usual = np.maximum(self._medians(gaps), self.spreads[:, None] / _WILD_FROM)
        return np.where(gaps / _WILD_FROM <= usual, by_fold, medians)

    def _medians(self, values: Any) -> Any:
        middle = [(len(self.models) - 1) // 2, len(self.models) // 2]
        return np.sort(values).take(middle, axis=2).sum(axis=2, keepdims=True) / 2.0

    def for_new_rows(self, only_predicts: bool = False) -> "ByFold":
        return replace(self, models=[own.for_new_rows() for own in self.models], fold_of_row=None)


@record("outputs")
@dataclass(frozen=True)
class Outputs(Model):
    """One model for each output."""

    models: list[Model]

    def predict(self, table: Table) -> Any:
        return np.concatenate([model.predict(table) for model in self.models], axis=1)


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
        found = self.mean + self.unit * self.model.predict(table)
        return np.minimum(np.maximum(found, self.lowest), self.highest)


class FoldRows(NamedTuple):
    """``targets`` is (n_rows, 1) and standardised, or (n_rows, n_classes) with a 1 in each row."""

    X: NDArray
    targets: Floats
    weights: Floats

    def take(self, rows: Any) -> "FoldRows":
        return FoldRows(self.X[rows], self.targets[rows], self.weights[rows])

    def loss(self, predictions: Floats, has_classes: bool, loss: str = "squared_error") -> float:
        """Return the summed log loss, or a regressor's ``loss``."""
        if has_classes:
            own = (predictions * self.targets).sum(axis=1)
            return float(-self.weights @ np.log(np.maximum(own, 1e-15)))
        return float(self.weights @ LOSSES_OF_NUMBERS[loss](self.targets[:, 0], predictions[:, 0]))


class LearningFold(NamedTuple):
    """A learner learns from ``train``, and may use ``test`` only to tell when to stop."""

    train: FoldRows
    test: FoldRows
    has_classes: bool
    seed: int
    deadline: float
    loss: str = "squared_error"  # of a regressor
    signs: NDArray | None = None


@dataclass(frozen=True)
class FoldLearner(Learner):
    """``parallel`` is made by the caller, whose thread knows joblib's backend."""

    alpha: float
    parallel: Parallel
    loss: str

    def _fit_folds(
        self,
        table: TrainingTable,
        fit: Callable[[float, int, NDArray, NDArray], tuple[Model, Floats]],
    ) -> FittedPart:
        """``fit`` takes a fold's deadline, and is otherwise as for ``cross_fit``."""
        data, folds = table.data, table.folds
        n_folds = (
            N_FOLDS if folds.cv is None else int(np.clip(len(folds.splits or ()), 2, _MOST_FOLDS))
        )
        if not (splits := table.splits(n_folds)):
            raise ValueError("it needs at least 2 samples, to make folds of; got 1 sample")
        n_workers = effective_n_jobs(self.parallel.n_jobs)
        schedule = Schedule(time.time(), table.deadline, len(splits), n_workers, self.can_cut_short)
        models, held_out = cross_fit(
            partial(_on_schedule, schedule, fit), splits, data.truth.shape, self.parallel
        )
        if not all(np.isfinite(held_out[test]).all() for _, test in splits):
            raise ValueError("it predicts NaN or infinity")
        if self.loss == "poisson" and np.nanmin(held_out) <= 0:
            raise CannotObey("it predicts 0 or less, which the Poisson loss forbids")
        aggregator = Aggregator(self.alpha, "sample", seed=table.seed)
        aggregator = replace(aggregator, weights=aggregator.draw_weights(len(models)))
        spreads = data.columns[data.weights > 0].std(axis=0) if data.classes is None else None
        if spreads is not None and table.signs is not None:  # to drop a wild fold could break those
            spreads = np.full(len(spreads), np.inf)
        model = ByFold(models, aggregator, spreads, fold_of_each_row(splits, len(held_out)))
        return FittedPart(model, held_out, splits, is_monotonic=table.signs is not None)


def _on_schedule(
    schedule: Schedule, fit: Callable, number: int, train: NDArray, test: NDArray
) -> tuple[Model, Floats]:
    return fit(schedule.deadline_of(number), number, train, test)


@dataclass(frozen=True)
class StandardLearner(FoldLearner):
    """One for a dense table and a standardised target. A subclass only writes ``fit_fold``."""

    standardises_inputs: ClassVar[bool] = False
    cuts_pieces: ClassVar[bool] = False  # as ``learn_inputs`` can
    obeys: ClassVar[bool] = False  # constraints, and other losses than the squared error
    needs_a_trial = False  # since it looks at the clock

    @staticmethod
    @abstractmethod
    def fit_fold(fold: LearningFold) -> Model:
        """Return a model that reads ``table.numbers()``."""

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart:
        data, X, X_held_out = table.data, table.X, table.X_held_out
        if issparse(X):
            raise ValueError("it takes no sparse input")
        if not self.obeys and (
            table.signs is not None or self.loss in ("absolute_error", "poisson")
        ):
            raise CannotObey(
                "it takes no monotonic_cst"
                if table.signs is not None
                else f"it has no {self.loss!r} loss"
            )
        is_counted = data.weights > 0
        weights = data.weights / data.weights[is_counted].mean()
        inputs = None
        if self.standardises_inputs:
            is_shifted = (np.abs(X_held_out - X) > 0).any(axis=0)
            inputs = learn_inputs(X[is_counted], is_shifted, self.cuts_pieces)
            check_time(table.deadline)
            X, X_held_out = (InputTables.of(inputs).inputs(table.X, own) for own in (X, X_held_out))

        each: list[tuple] = [(data.truth, None)]
        if data.classes is None:
            each = [self._standardised(own, weights) for own in data.columns.T]
        everything = [
            (
                LearningFold(
                    FoldRows(X, targets, weights),
                    FoldRows(X_held_out, targets, weights),
                    data.classes is not None,
                    table.seed,
                    table.deadline,
                    self.loss,
                    table.signs,
                ),
                scale,
            )
            for targets, scale in each
        ]
        part = self._fit_folds(table, partial(_fit_fold, self.fit_fold, everything))
        return part if inputs is None else replace(part, model=Standardised(part.model, inputs))

    def _standardised(self, y: Floats, weights: Floats) -> tuple[Floats, tuple]:
        """Return one output as a column, and the fields of ``InUnits``. Counts are only scaled."""
        counted = y[weights > 0]
        mean = 0.0 if self.loss == "poisson" else float(np.average(y, weights=weights))
        unit = float(counted.std()) or 1.0
        return (y[:, None] - mean) / unit, (mean, unit, float(counted.min()), float(counted.max()))


def _fit_fold(
    fit: Callable[[LearningFold], Model],
    outputs: list[tuple[LearningFold, tuple | None]],
    deadline: float,
    number: int,
    train: NDArray,
    test: NDArray,
) -> tuple[Model, Floats]:
    """``outputs`` has all the rows and any scale: once for classes, or else for each output."""
    models = []
    for everything, scale in outputs:
        fold = everything._replace(
            train=everything.train.take(train[everything.train.weights[train] > 0]),
            test=everything.test.take(test),
            seed=everything.seed + number,
            deadline=deadline,
        )
        models.append(fit(fold) if scale is None else InUnits(fit(fold), *scale))
    model = models[0] if len(models) == 1 else Outputs(models)
    predictions = model.predict(NewTable.of_numbers(fold.test.X))[..., 0]
    return model.for_new_rows(), predictions
