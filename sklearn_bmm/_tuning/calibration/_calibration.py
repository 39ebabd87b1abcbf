"""Calibrate quantiles and standard deviations of a new target on the held-out rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from ..._folds import Splits, TrainingSet
from ..._model import Baseline, Calibration, Widths, stretched, widths_and_sizes
from ..._utils import Floats
from ._by_segment import ENDS, learn_segments
from ._quantiles import QuantileFit, QuantileSearch
from ._scores import ScoredRows, floors_of, grid_of, masses_of, scored_outputs

# An end of the targets' range is open if the folds passed it this many times as often as chance
# allows, in this share of the rows, and in this many. Found by trial on rising series.
_TIMES_CHANCE = 5
_SHARE_BEYOND = 0.02
_FEWEST_BEYOND = 5
# In mean widths: from a std in proportion to the members' spread, to a nearly constant one.
_STD_FLOORS = (0, 0.25, 0.5, 1, 2, 4, 8)


class HeldOutErrors(NamedTuple):
    """What a model predicts for some ``rows`` of ``data``, which the ``splits`` held out.

    ``spread``, of shape (n_rows, n_outputs, 3), has a centre and the widths below and above it, all
    with the ``baseline`` taken off. ``by_size`` tells for each output whether the widths grow with
    the centre. The ``floor``, in typical widths, is added to each.
    """

    data: TrainingSet
    rows: NDArray
    splits: Splits
    predictions: Floats
    spread: Floats
    baseline: Baseline
    by_size: list[bool]
    floor: float = Widths.floor
    features: Any = None  # of all rows as float32, if their categories may have widths of their own


def calibrate(held_out: HeldOutErrors, search: QuantileSearch | None = None) -> Calibration:
    """Score each target by its distance from the centre, in the width on that side.

    A forest's ``search`` may find that its trees' own quantiles score an output better.
    """
    data, rows, splits, predictions, spread, baseline, by_size, floor, features = held_out
    is_open = _open_ends(data, splits)
    scored = scored_outputs(data, rows, predictions, is_open, are_bound=search is not None)
    shares = scored[0].shares
    y = data.columns[rows]
    distances = baseline.remove(y) - spread[..., 0]
    winners = []
    for output, own in enumerate(scored):
        floors = floors_of(
            spread[:, output, 1:], distances[:, output], shares, by_size[output], floor
        )
        winners.append(_by_spread(own, spread[:, output], floors, baseline.take(np.s_[:, output])))
    floors = np.array([winner.floors for winner in winners])
    trees = None
    if search:
        winners, trees = search.best(scored, winners)

    errors = baseline.through(predictions[..., None]).remove(y)
    std_floors, std_factors = _fit_std(errors, *widths_and_sizes(spread, floors, by_size), shares)
    counted = data.columns[data.weights > 0]
    ends = np.column_stack([counted.min(axis=0), counted.max(axis=0)])
    calibration = Calibration(
        scores=np.array([winner.sorted_scores.scores for winner in winners]),
        shares=np.array([winner.sorted_scores.shares for winner in winners]),
        n_rows=scored[0].n_rows,
        design_effects=np.array([winner.sorted_scores.design_effect for winner in winners]),
        floors=floors,
        limits=np.where(is_open, [-np.inf, np.inf], ends),
        std_floors=std_floors,
        std_by_size=by_size,
        std_factors=std_factors,
        grids=np.array([grid_of(output) for output in counted.T]),
        masses=masses_of(counted),
        mass_cuts=np.tile([-np.inf, np.inf], (len(scored), 1)),
        calibrated_for=[],
        trees=trees,
    )
    # The rows of a group would pass for many witnesses.
    if features is None or issparse(features) or data.groups is not None:
        return calibration
    each = zip(winners, calibration.scores_at(ENDS), calibration.limits, strict=True)
    intervals = [np.clip(winner.quantiles_at(scores), *limits) for winner, scores, limits in each]
    has_masses = ~np.isnan(calibration.masses).all(axis=1)
    return replace(calibration, segments=learn_segments(features[rows], y, intervals, has_masses))


def _by_spread(
    scored: ScoredRows, spread: Floats, floors: Floats, baseline: Baseline
) -> QuantileFit:
    """Score one output's targets by their distance from the members' mean, in their spread."""
    errors = baseline.remove(scored.y) - spread[:, 0]
    widths = spread[:, 1:] + floors
    sorted_scores = scored.sorted(errors / np.where(errors > 0, widths[:, 1], widths[:, 0]))

    def quantiles_at(scores: Floats) -> Floats:
        return baseline.restore(stretched(scores, spread, floors))

    return QuantileFit(
        scored.losses(sorted_scores, quantiles_at), sorted_scores, floors, quantiles_at
    )


def _fit_std(
    errors: Floats, widths: Floats, sizes: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """Fit std = factor * hypot(width, floor * size) to the errors, by the normal likelihood.

    Where the width says little about the error, a high floor keeps the std from varying by chance.
    """
    floors = np.multiply.outer(_STD_FLOORS, shares @ widths / np.maximum(shares @ sizes, 1e-100))
    scales = np.hypot(widths, floors[:, None] * sizes)
    factors = np.sqrt(shares @ np.square(errors / scales))
    with np.errstate(divide="ignore"):
        best = np.argmin(np.log(factors) + shares @ np.log(scales), axis=0)
    outputs = np.arange(len(best))
    return floors[best, outputs], factors[best, outputs]


def _open_ends(data: TrainingSet, splits: Splits) -> NDArray:
    """Give (outputs, 2): whether held-out targets often pass that end of their fold's range.

    Under drift they do, and new targets will pass that of the training set.
    """
    y = data.columns
    weights = data.weights
    beyond = np.zeros((2, y.shape[1]))
    for train, rows in splits:
        seen = y[train[weights[train] > 0]]
        beyond[0] += (y[rows] < seen.min(axis=0)).sum(axis=0)
        beyond[1] += (y[rows] > seen.max(axis=0)).sum(axis=0)
    by_chance = sum(len(rows) / np.count_nonzero(weights[train]) for train, rows in splits)
    n_rows = sum(len(rows) for _, rows in splits)
    needed = max(_TIMES_CHANCE * by_chance, _SHARE_BEYOND * n_rows, _FEWEST_BEYOND)
    return needed <= beyond.T
