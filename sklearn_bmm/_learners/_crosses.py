"""Differences, ratios and products of pairs of numbers, which trees only reach by many splits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import ExtraTreesRegressor

from .._encoding import LARGEST_NUMBER
from .._model import Model
from .._storage import record
from .._utils import Floats
from ._by_fold import FoldRows

_MOST_NUMBERS = 6
_FEWEST_VALUES = 13  # of a feature that counts as a number
_SAMPLE = 2000  # rows for the forest that ranks the features


@record("crosses")
@dataclass(frozen=True)
class Crosses:
    """All pairs of these ``features``. Like a tree, they are flat beyond each one's range."""

    features: NDArray
    lowest: Floats
    highest: Floats

    def added_to(self, X: Any) -> Any:
        """Take an array or a tensor, and return float32. A cross that is not finite is missing."""
        X = X.astype(np.float64)
        cells = X.take(self.features, axis=1)
        cells = np.where(cells <= self.lowest, self.lowest, cells)  # which keeps NaN in a graph too
        cells = np.where(cells >= self.highest, self.highest, cells)
        first, second = (cells.take(places, axis=1) for places in self._pairs)
        with np.errstate(divide="ignore", invalid="ignore"):
            crosses = np.concatenate([first - second, first / second, first * second], axis=1)
        is_finite = (crosses >= -LARGEST_NUMBER) & (crosses <= LARGEST_NUMBER)
        crosses = np.where(is_finite, crosses, np.nan)
        return np.concatenate([X, crosses], axis=1).astype(np.float32)

    @cached_property
    def _pairs(self) -> tuple[NDArray, NDArray]:
        return np.triu_indices(len(self.features), 1)


@record("crossed")
@dataclass(frozen=True)
class Crossed(Model):
    """A model of the features, followed by their ``crosses``."""

    model: Model
    crosses: Crosses

    def predict(self, table: Any) -> Any:
        return self.model.predict(table.with_numbers(lambda _, X: self.crosses.added_to(X)))


def choose_crosses(train: FoldRows, seed: int) -> Crosses | None:
    """Take the numbers that a quick forest uses most. Return None if there are not two."""
    sample = train.take(np.random.default_rng(seed).permutation(len(train.X))[:_SAMPLE])
    n_values = [len(np.unique(column)) for column in sample.X.T]
    numbers = np.flatnonzero(np.array(n_values) >= _FEWEST_VALUES)
    if len(numbers) < 2:
        return None
    if len(numbers) > _MOST_NUMBERS:
        forest = ExtraTreesRegressor(
            10, max_features=0.3, min_samples_leaf=5, random_state=seed % 2**32
        )
        forest.fit(sample.X, sample.targets.squeeze(), sample.weights)
        ranks = np.argsort(-forest.feature_importances_[numbers], kind="stable")
        numbers = np.sort(numbers[ranks[:_MOST_NUMBERS]])
    cells = train.X[:, numbers].astype(np.float64)
    return Crosses(numbers, np.nanmin(cells, axis=0), np.nanmax(cells, axis=0))
