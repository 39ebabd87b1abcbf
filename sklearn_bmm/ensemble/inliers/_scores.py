"""Score each target by its distance from a prediction that has not seen it.

1. Leave out the sentinel values, such as -999.
2. Set aside the rows that lie far from a first, rough prediction which wild targets cannot move.
3. Fit our forest on the other rows. Its held-out prediction is the expected target.
4. Divide each row's error by its *scale*, the usual error of rows like it::

       scale = (local scale + doubt) / 2 + floor

   The local scale is the upper quartile of the errors in the row's leaves, so it follows the noise.
   The doubt is the trees' disagreement, which is large at a step, where a large error is no
   surprise. The floor keeps a slight error among exact neighbours from standing out.

Targets and errors have shape (n_rows, n_outputs), and sets of rows are masks of shape (n_rows,).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata
from sklearn.ensemble import RandomForestRegressor

from ..._folds import FEWEST_ROWS, TrainingSet
from ..._model import UnseenRows
from ..._tuning import fit_as_a_part
from ..._utils import Floats, binary_unit
from .._forest import BMMRandomForest
from ._equal_rows import is_one_items_typo, right_by_recurrence
from ._neighbours import among_neighbours, marked_subgroups, unseen_rows
from ._sentinels import is_well_predicted, sentinel_values

# All of these were found by trial on the faults of benchmarks/wrong_targets.py.
_N_TREES = 50
_N_TREES_FOR_NOISE = 30  # the size of the errors need not be as precise as the prediction
_LEAF = 3  # the least in which one wild target is outvoted
_LEAF_FOR_NOISE = 15  # enough rows for a quartile
_SET_ASIDE_FROM = 4  # times the usual error, as the default threshold
# No row's scale is below this share of that quantile of all errors.
_FLOOR = 0.3
_FLOOR_QUANTILE = 0.85
_ROUNDING = 1e-9  # of the targets' size: a smaller error is no error


class Scores(NamedTuple):
    """For each row its ``scores``, of shape (n_rows,), and its ``expected`` targets."""

    scores: Floats
    expected: Floats


class _Predictions(NamedTuple):
    """``expected`` has not seen the row's target, and ``doubts`` is half the range of 80% of trees.

    In ``centres`` the target keeps its part in the trend. Errors are measured from those, or a
    right row with extreme features would look wrong for being all that sets its end of a slope.
    """

    expected: Floats
    centres: Floats
    doubts: Floats


def _within_errors(doubts: Floats, errors: Floats, rows: NDArray) -> Floats:
    """Scale the doubts down to a mean of twice these rows' errors, or they would excuse all."""
    usual = doubts[rows].mean(axis=0)
    most = 2 * errors[rows].mean(axis=0)
    return doubts * np.divide(most, usual, out=np.ones_like(most), where=usual > most)


@dataclass(frozen=True)
class Scorer:
    """``X`` is numeric, and ``y`` has a column for each output. ``options`` go to every forest."""

    X: Any
    y: Floats
    options: dict[str, Any]

    def find_sentinels(self, counted: NDArray) -> tuple[NDArray, NDArray]:
        """Mark the targets that are sentinel values, and the rows whose values only look so.

        A value that could be right, such as a timeout, is spared if the features predict it.
        """
        is_sentinel = np.zeros(self.y.shape, dtype=bool)
        is_spared = np.zeros(len(self.y), dtype=bool)
        for output, targets in enumerate(self.y.T):
            for value, is_sure in zip(*sentinel_values(targets[counted]), strict=True):
                has_value = targets == value
                if not is_sure and is_one_items_typo(self.X, self.y, counted, has_value):
                    continue
                if not is_sure and self._is_predicted(has_value, counted):
                    is_spared |= has_value
                else:
                    is_sentinel[:, output] |= has_value
        return is_sentinel, is_spared

    def scores(self, sound: NDArray, is_spared: NDArray) -> Scores:
        """Score every row, learning from the ``sound`` ones: those with weight and no sentinel."""
        # Where a spared value is likely, the ordinary ones would look wrong, and the reverse.
        ordinary = sound & ~is_spared
        scores, expected = self._scores(ordinary if ordinary.sum() >= FEWEST_ROWS else sound)
        if is_spared.any():
            scores[is_spared] = 0
            expected[is_spared] = self._predictions(sound).expected[is_spared]
        scores[right_by_recurrence(self.X, self.y, sound)] = 0
        return Scores(scores, expected)

    def _scores(self, sound: NDArray) -> Scores:
        rough_errors = self.y - self._robust_predictions(sound)
        sides = self._sides_of_suspects(rough_errors, sound)
        trusted = sound & ~self._without_subgroups(sides, sound).any(axis=1)
        learnt_from = trusted if 2 * trusted.sum() > sound.sum() else sound
        expected, centres, doubts = self._predictions(learnt_from)
        errors = np.abs(self.y - centres)
        doubts = _within_errors(doubts, errors, trusted)
        floor = self._floor_of_scales(errors, sound)
        scales = (self._local_scale(errors, sound) + doubts) / 2 + floor
        scores = errors / scales

        for output, side in np.ndindex(self.y.shape[1], 2):
            is_unusual = sides[sound, output] == (-1, 1)[side]
            for members in marked_subgroups(self.X[sound], is_unusual):
                cells = np.flatnonzero(sound)[members], output
                # Judged against the subgroup's own shift, which is known only roughly.
                shift = np.median(rough_errors[cells])
                within = np.abs(rough_errors[cells] - shift) / (scales[cells] + abs(shift) / 4)
                scores[cells] = np.minimum(scores[cells], within)
        return Scores(scores.max(axis=1), expected)

    def _is_predicted(self, has_value: NDArray, counted: NDArray) -> bool:
        trees = self._grow(1.0 * has_value[:, None], counted, _N_TREES, _LEAF)
        probabilities = trees.quantiles(list(np.linspace(0.05, 0.95, 10))).mean(axis=0)
        return is_well_predicted(has_value[counted], probabilities[counted, 0])

    def _robust_predictions(self, rows: NDArray) -> Floats:
        """Predict the targets' ranks, on which wild values win no splits, and map them back."""
        ranks = self._ranks(self.y, rows)
        (predicted,) = self._grow(ranks, rows, _N_TREES, _LEAF).quantiles([0.5])
        by_output = zip(predicted.T, np.sort(ranks[rows].T), np.sort(self.y[rows].T), strict=True)
        return np.transpose([np.interp(*output) for output in by_output])

    def _sides_of_suspects(self, errors: Floats, rows: NDArray) -> Floats:
        """Return 1 where a target lies far above its prediction, -1 far below, and otherwise 0."""
        sizes = np.abs(errors)
        usual = self._local_scale(sizes, rows) + self._floor_of_scales(sizes, rows)
        return np.sign(errors) * (sizes > _SET_ASIDE_FROM * usual)

    def _without_subgroups(self, sides: Floats, rows: NDArray) -> Floats:
        """Clear the suspects that a forest can single out by their features."""
        if np.count_nonzero(sides[rows]) <= _LEAF:
            return sides
        (predicted,) = self._grow(sides, rows, _N_TREES_FOR_NOISE, _LEAF).quantiles([0.5])
        return np.where(predicted * sides > 0.5, 0, sides)

    def _predictions(self, rows: NDArray) -> _Predictions:
        """Fit our forest on these rows, and predict every row from the trees that missed it."""
        units = binary_unit(np.ptp(self.y[rows], axis=0))  # so that every output wins splits
        tuning: dict[str, Any] = {"alpha": "auto", "trend": "auto"}
        if rows.sum() < FEWEST_ROWS:
            tuning = {"alpha": 0}
        forest = BMMRandomForest(_N_TREES, oob_loss="absolute_error", **tuning, **self.options)
        data = TrainingSet(self.X[rows], np.squeeze(self.y[rows] / units), None, {})
        fitted = fit_as_a_part(forest, data, None, calibrates=False)
        expected = np.empty(self.y.shape)
        expected[rows] = fitted.out_of_bag()
        if not rows.all():
            expected[~rows] = forest.predict(self.X[~rows]).reshape(-1, len(units))
        centres = expected.copy()
        if forest.trend_:
            centres[rows] = fitted.out_of_bag(left_out_of_trend=False)
        low, high = unseen_rows(forest.ensemble_, self.X, rows).quantiles([0.1, 0.9])
        return _Predictions(units * expected, units * centres, units * (high - low) / 2)

    def _local_scale(self, errors: Floats, rows: NDArray) -> Floats:
        """Return the upper quartile of the absolute ``errors`` among each row's neighbours."""
        trees = self._grow(self._ranks(errors, rows), rows, _N_TREES_FOR_NOISE, _LEAF_FOR_NOISE)
        return among_neighbours(trees, errors, 0.75)

    def _floor_of_scales(self, errors: Floats, rows: NDArray) -> Floats:
        """Return the floor under the scale of every error, of shape (n_outputs,).

        Among neighbours that are predicted exactly, the slightest error would otherwise stand out.
        Where most targets share one value, such as zero, only the other rows set it.
        """
        floors = []
        for sizes, targets in zip(errors[rows].T, self.y[rows].T, strict=True):
            differs = targets != np.median(targets)
            telling = sizes[differs] if 0 < differs.mean() < 0.5 else sizes
            rounding = _ROUNDING * np.quantile(np.abs(targets), _FLOOR_QUANTILE)
            floors.append(max(_FLOOR * np.quantile(telling, _FLOOR_QUANTILE), rounding, 1e-150))
        return np.array(floors)

    def _ranks(self, values: Floats, rows: NDArray) -> Floats:
        ranks = np.zeros(values.shape)
        ranks[rows] = rankdata(values[rows], axis=0)
        return ranks

    def _grow(self, y: Floats, rows: NDArray, n_trees: int, leaf_size: int) -> UnseenRows:
        forest = RandomForestRegressor(n_trees, min_samples_leaf=leaf_size, **self.options)
        forest.fit(self.X[rows], np.squeeze(y[rows]))
        return unseen_rows(forest, self.X, rows)
