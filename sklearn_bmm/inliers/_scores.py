"""Score each target by its distance from a prediction that has not seen it. See docs/method.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata
from sklearn.ensemble import RandomForestRegressor

from .._held_out import row_numbers
from .._tasks import FEWEST_ROWS
from .._utils import Floats, binary_unit
from ..ensemble import BMMRandomForest
from ._codes import code_values
from ._unseen import UnseenTrees

_SCORE_OF_A_CODE = 100.0
_N_TREES, _N_TREES_FOR_NOISE = 50, 30
_LEAF, _LEAF_FOR_NOISE = 3, 15
_SET_ASIDE_FROM = 4
_FLOOR, _FLOOR_QUANTILE = 0.3, 0.85
_PREDICTED = 0.9  # of a value's rows, for it to be no code
_ROUNDING = 1e-9


def witnesses(X: Any, y: Floats, counted: NDArray) -> NDArray:
    """Give for each row the one that stands for it: copies of a wrong row must not vouch for it.

    Where features are few and discrete, rows are equal by chance, and each stands for itself.
    """
    features = row_numbers(X)
    keys = 2 * (features * len(y) + row_numbers(y)) + counted
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    n_distinct = len(np.unique(features[counted]))
    are_copies = n_distinct >= max(FEWEST_ROWS, counted[firsts].sum() / 2)
    return firsts[which] if are_copies else np.arange(len(y))


@dataclass(frozen=True)
class Scorer:
    """``X`` is numeric and ``y`` has a column for each output. ``options`` go to every forest."""

    X: Any
    y: Floats
    options: dict[str, Any]

    def scores(self, counted: NDArray) -> tuple[Floats, Floats] | None:
        """Give each row's score and expected targets, or None if too few rows are ``counted``."""
        if counted.sum() < FEWEST_ROWS:
            return None
        is_code = np.any([self._codes(column, counted) for column in self.y.T], axis=0)
        if (sound := counted & ~is_code).sum() < FEWEST_ROWS:
            return None
        trusted = sound & ~self._suspects(sound)
        expected, doubts = self._predictions(trusted if 2 * trusted.sum() > sound.sum() else sound)
        errors = np.abs(self.y - expected)
        # Trees that disagree more than their mean errs would excuse every row.
        usual, twice = doubts[trusted].mean(axis=0), 2 * errors[trusted].mean(axis=0)
        doubts *= np.divide(twice, usual, out=np.ones_like(usual), where=usual > twice)
        scales = (self._local(errors, sound) + doubts) / 2 + self._floor(errors, sound)
        scores = (errors / scales).max(axis=1)
        return np.maximum(scores, _SCORE_OF_A_CODE * is_code), expected

    def _codes(self, y: Floats, counted: NDArray) -> NDArray:
        """Spare a value that could be right, if the features tell where it occurs."""
        values, are_sure = code_values(y[counted])
        if not are_sure.all():
            has_value = y[:, None] == values
            (found,) = self._grow(1.0 * has_value, counted, _N_TREES_FOR_NOISE, 1).quantiles([0.5])
            hits = (found * has_value)[counted].sum(axis=0) / has_value[counted].sum(axis=0)
            values = values[are_sure | (hits < _PREDICTED)]
        return np.isin(y, values)

    def _suspects(self, rows: NDArray) -> NDArray:
        """Mark the rows to set aside. Those that the features can single out are a subgroup."""
        errors = self.y - self._medians(rows)
        sizes = np.abs(errors)
        limits = _SET_ASIDE_FROM * (self._local(sizes, rows) + self._floor(sizes, rows))
        sides = np.sign(errors) * (sizes > limits)
        if np.count_nonzero(sides[rows]) > _LEAF:
            (found,) = self._grow(sides, rows, _N_TREES_FOR_NOISE, _LEAF).quantiles([0.5])
            sides[found * sides > 0.5] = 0
        return sides.any(axis=1)

    def _medians(self, rows: NDArray) -> Floats:
        """Grow on ranks, so that wild targets win no splits."""
        ranks = self._ranks(self.y, rows)
        (found,) = self._grow(ranks, rows, _N_TREES, _LEAF).quantiles([0.5])
        each = zip(found.T, np.sort(ranks[rows].T), np.sort(self.y[rows].T), strict=True)
        return np.transpose([np.interp(*own) for own in each])

    def _predictions(self, rows: NDArray) -> tuple[Floats, Floats]:
        """Give our forest's, and half the range of most of its plain trees."""
        unit = binary_unit(np.ptp(self.y[rows], axis=0))  # so that every output wins splits
        tuned = {"alpha": "auto", "trend": "auto"} if rows.sum() >= FEWEST_ROWS else {"alpha": 0}
        params: dict[str, Any] = {"oob_loss": "absolute_error", "oob_score": True, **tuned}
        forest = BMMRandomForest(_N_TREES, **params, **self.options)
        forest.fit(self.X[rows], np.squeeze(self.y[rows] / unit))
        expected = np.empty(self.y.shape)
        expected[rows] = forest.oob_prediction_.reshape(-1, len(unit))
        if not rows.all():
            expected[~rows] = forest.predict(self.X[~rows]).reshape(-1, len(unit))
        low, high = UnseenTrees(forest, self.X, np.flatnonzero(rows)).quantiles([0.1, 0.9])
        return unit * expected, unit * (high - low) / 2

    def _local(self, errors: Floats, rows: NDArray) -> Floats:
        """Give the size of the larger errors among each row's neighbours."""
        trees = self._grow(self._ranks(errors, rows), rows, _N_TREES_FOR_NOISE, _LEAF_FOR_NOISE)
        return trees.among_neighbours(errors, 0.75)

    def _floor(self, errors: Floats, rows: NDArray) -> Floats:
        """If most targets are one value, such as zero, the others set it, or all would be wrong."""
        floors = []
        for own, y in zip(errors[rows].T, self.y[rows].T, strict=True):
            differs = y != np.median(y)
            own = own[differs] if 0 < differs.mean() < 0.5 else own
            rounding = _ROUNDING * np.quantile(np.abs(y), _FLOOR_QUANTILE)
            floors.append(max(_FLOOR * np.quantile(own, _FLOOR_QUANTILE), rounding, 1e-150))
        return np.array(floors)

    def _ranks(self, values: Floats, rows: NDArray) -> Floats:
        ranks = np.zeros(values.shape)
        ranks[rows] = rankdata(values[rows], axis=0)
        return ranks

    def _grow(self, y: Floats, rows: NDArray, n_trees: int, leaf_size: int) -> UnseenTrees:
        forest = RandomForestRegressor(n_trees, min_samples_leaf=leaf_size, **self.options)
        forest.fit(self.X[rows], np.squeeze(y[rows]))
        return UnseenTrees(forest, self.X, np.flatnonzero(rows))
