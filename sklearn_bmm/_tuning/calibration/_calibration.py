"""Calibrate quantiles and standard deviations of a new target on the held-out rows."""

import numpy as np
from numpy.typing import NDArray

from ..._folds import FEWEST_ROWS, Splits, TrainingSet
from ..._model import (
    FEWEST_MEMBERS,
    ROUNDING,
    Baseline,
    Calibration,
    Predictor,
    UnseenRows,
    scores_at,
    stretched,
    widths_and_sizes,
)
from ..._trees import Members, is_tree
from ..._utils import Floats
from .._held_out import HeldOut
from ._quantiles import QuantileFit, QuantileSearch
from ._scores import (
    EVEN_LEVELS,
    ScoredRows,
    SortedScores,
    floors_of,
    grid_of,
    masses_of,
    scored_outputs,
)

# An end of the targets' range is open if the folds passed it this many times as often as chance
# allows, in this share of the rows, and in this many. Found by trial on rising series.
_TIMES_CHANCE = 5
_SHARE_BEYOND = 0.02
_FEWEST_BEYOND = 5
# In mean widths: from a std in proportion to the members' spread, to a nearly constant one.
_STD_FLOORS = (0, 0.25, 0.5, 1, 2, 4, 8)
_FLOOR_OF_WIDTHS = 0.5  # in mean widths, since an error of drift does not shrink with the width


def calibrate(
    held_out: HeldOut, model: Predictor, out_of_bag: UnseenRows | None, rests_on_copies: bool
) -> Calibration | None:
    """Return what turns the model's members into quantiles and a standard deviation.

    That is None if no held-out row has a prediction. Real folds come without ``out_of_bag``.
    ``rests_on_copies`` says that the members were trained on duplicates of the held-out rows.
    """
    data = held_out.data
    spread = held_out.spread(model.pooling)
    (predictions,) = held_out.predictions(model.pooling, [model.aggregator.alpha])
    usable = np.isfinite(spread).all(axis=(1, 2)) & np.isfinite(predictions).all(axis=1)
    are_enough = np.sum(usable & held_out.informative) >= FEWEST_ROWS
    if are_enough:
        usable &= held_out.informative
    if (data.weights < 0).any() or not usable.any():
        return None

    # On rows that have been seen, the trees' quantiles would win by having no width at all.
    asks_trees = bool(held_out.space.quantile_poolings) and not rests_on_copies
    is_open = _open_ends(data, held_out.splits())
    scored = scored_outputs(data, held_out.rows[usable], predictions[usable], is_open, asks_trees)
    spread = spread[usable]
    baseline = held_out.baseline().take(usable)
    shares = scored[0].shares
    y = data.columns[scored[0].rows]

    floors = _floors(spread, baseline.remove(y), shares, model.proportional)
    winners = [
        _by_spread(rows, spread[:, output], floors[output], baseline.take(np.s_[:, output]))
        for output, rows in enumerate(scored)
    ]
    trees = None
    if asks_trees and are_enough and len(model.members) >= FEWEST_MEMBERS:
        winners, trees = QuantileSearch(held_out, usable, scored, model, out_of_bag).best(winners)

    errors = baseline.through(predictions[usable, :, None]).remove(y)
    widths, sizes = widths_and_sizes(spread, floors, model.proportional)
    std_floors, std_factors = _fit_std(errors, widths, sizes, shares)
    counted = data.columns[data.weights > 0]
    return Calibration(
        scores=np.array([winner.sorted_scores.scores for winner in winners]),
        shares=np.array([winner.sorted_scores.shares for winner in winners]),
        n_rows=scored[0].n_rows,
        design_effects=np.array([winner.sorted_scores.design_effect for winner in winners]),
        floors=floors,
        limits=np.where(is_open, [-np.inf, np.inf], _limits(data, model.members)),
        std_floors=std_floors,
        std_by_size=model.proportional,
        std_factors=std_factors,
        predictor=[model.aggregator.alpha, *model.pooling],
        rests_on_copies=rests_on_copies,
        trees=trees,
        grids=np.array([grid_of(output) for output in counted.T]),
        masses=masses_of(counted),
    )


def calibrate_errors(
    data: TrainingSet,
    predictions: Floats,
    splits: Splits,
    widths: Floats | None = None,
    by_size: bool = False,
    floor: float = _FLOOR_OF_WIDTHS,
) -> Calibration | None:
    """Do the same for a ``Calibrated`` model, which needs no members.

    ``predictions`` and any ``widths`` have shape (n_rows, n_outputs), with NaN in a row that none
    of the ``splits`` tests. Return None if the others are too few. The ``floor``, in mean widths,
    is added to each width.
    """
    rows = np.flatnonzero(np.isfinite(predictions).all(axis=1) & (data.weights > 0))
    if len(rows) < FEWEST_ROWS:
        return None
    is_open = _open_ends(data, splits)
    scored = scored_outputs(data, rows, predictions[rows], is_open, are_bound=False)
    shares = scored[0].shares
    widths = np.zeros(predictions[rows].shape) if widths is None else widths[rows]
    floors = np.where(shares @ widths > 0, floor * shares @ widths, 1.0)
    scales = predictions[rows] if by_size else widths + floors
    scores = (data.columns - predictions)[rows] / scales
    in_order = [output.sorted(own) for output, own in zip(scored, scores.T, strict=True)]
    counted = data.columns[data.weights > 0]
    ends = np.column_stack([counted.min(axis=0), counted.max(axis=0)])
    masses = masses_of(counted)
    return Calibration(
        scores=np.array([own.scores for own in in_order]),
        shares=np.array([own.shares for own in in_order]),
        n_rows=scored[0].n_rows,
        design_effects=np.array([own.design_effect for own in in_order]),
        floors=np.column_stack([floors, floors]),
        limits=np.where(is_open, [-np.inf, np.inf], ends),
        std_floors=np.zeros(len(floors)),
        std_by_size=[False] * len(floors),
        std_factors=np.sqrt(shares @ np.square(scores)),
        predictor=[],
        rests_on_copies=False,
        trees=None,
        grids=np.array([grid_of(output) for output in counted.T]),
        masses=masses,
        mass_cuts=np.array(list(map(_mass_cuts, scored, in_order, scales.T, masses))),
    )


def _mass_cuts(
    scored: ScoredRows, held_out: SortedScores, scales: Floats, masses: Floats
) -> Floats:
    """Return the values beyond which lie as many held-out quantiles as targets lie at each mass."""
    if np.isnan(masses).all():
        return np.array([-np.inf, np.inf])
    scores = scores_at(EVEN_LEVELS, held_out.scores, held_out.shares, scored.n_rows)
    quantiles = (scored.predictions[:, None] + scales[:, None] * scores).ravel()
    order = np.argsort(quantiles)
    below = np.cumsum(scored.shares.repeat(len(scores))[order]) / len(scores)
    lowest, highest = scored.shares @ (scored.y[:, None] == masses)
    cuts = np.interp([lowest, 1 - highest], below, quantiles[order])
    return np.where(np.isnan(masses), [-np.inf, np.inf], cuts)


def _floors(spread: Floats, y: Floats, shares: Floats, by_size: list[bool]) -> Floats:
    """Return what is added to the spread below and above, of shape (n_outputs, 2)."""
    errors = y - spread[..., 0]
    return np.array(
        [floors_of(spread[:, k, 1:], errors[:, k], shares, flag) for k, flag in enumerate(by_size)]
    )


def _by_spread(
    scored: ScoredRows, spread: Floats, floors: Floats, baseline: Baseline
) -> QuantileFit:
    """Score one output's targets by their distance from the members' mean, in their spread."""
    errors = baseline.remove(scored.y) - spread[:, 0]
    widths = spread[:, 1:] + floors
    sorted_scores = scored.sorted(errors / np.where(errors > 0, widths[:, 1], widths[:, 0]))
    losses = scored.losses(
        sorted_scores, lambda at: baseline.restore(stretched(at, spread, floors))
    )
    return QuantileFit(losses, sorted_scores, floors)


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


def _limits(data: TrainingSet, members: Members) -> Floats:
    """Give trees their targets' range; their values stand in for targets that are not at hand."""
    y = data.columns[data.weights > 0]
    trees = members.ensemble.estimators_
    if not all(map(is_tree, trees)):
        return np.tile([-np.inf, np.inf], (y.shape[1], 1))
    tables = [y, *(tree.tree_.value.reshape(-1, y.shape[1]) for tree in trees)]
    low = np.min([table.min(axis=0) for table in tables], axis=0)
    high = np.max([table.max(axis=0) for table in tables], axis=0)
    # A tree's mean of equal targets can round past them.
    ends = np.column_stack([y.min(axis=0), y.max(axis=0)])
    limits = np.column_stack([low, high])
    return np.where(np.isclose(limits, ends, rtol=ROUNDING, atol=0), ends, limits)
