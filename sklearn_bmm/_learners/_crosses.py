"""Differences, ratios and products of pairs of numbers, which trees only reach by many splits."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import ExtraTreesRegressor

from .._model import Model
from .._storage import record
from ._by_fold import FoldRows

_MOST_NUMBERS = 6
_FEWEST_VALUES = 13  # of a feature that counts as a number
_SAMPLE = 2000  # rows for the forest that ranks the features
_LARGEST = float(np.finfo(np.float32).max)


@record("crossed")
@dataclass(frozen=True)
class Crossed(Model):
    """A model of the features, followed by the crosses of these ``pairs`` of them."""

    model: Model
    pairs: NDArray

    def predict(self, table: Any) -> Any:
        return self.model.predict(table.with_numbers(lambda _, X: with_crosses(X, self.pairs)))


def with_crosses(X: Any, pairs: NDArray) -> Any:
    """Take an array or a tensor, and return float32. A cross that is not finite is missing."""
    X = X.astype(np.float64)
    first, second = X.take(pairs[:, 0], axis=1), X.take(pairs[:, 1], axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        crosses = np.concatenate([first - second, first / second, first * second], axis=1)
    crosses = np.where((crosses >= -_LARGEST) & (crosses <= _LARGEST), crosses, np.nan)
    return np.concatenate([X, crosses], axis=1).astype(np.float32)


def pairs_to_cross(train: FoldRows, seed: int) -> NDArray:
    """Return all pairs of the numbers that a quick forest uses most, as (n_pairs, 2)."""
    sample = train.take(np.random.default_rng(seed).permutation(len(train.X))[:_SAMPLE])
    n_values = [len(np.unique(column)) for column in sample.X.T]
    numbers = np.flatnonzero(np.array(n_values) >= _FEWEST_VALUES)
    if len(numbers) > _MOST_NUMBERS:
        forest = ExtraTreesRegressor(
            10, max_features=0.3, min_samples_leaf=5, random_state=seed % 2**32
        )
        forest.fit(sample.X, sample.targets.squeeze(), sample.weights)
        ranks = np.argsort(-forest.feature_importances_[numbers], kind="stable")
        numbers = np.sort(numbers[ranks[:_MOST_NUMBERS]])
    return np.array(list(combinations(numbers, 2)), dtype=np.intp).reshape(-1, 2)
