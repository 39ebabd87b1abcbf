"""Calibrate quantiles and standard deviations of a new target on the held-out rows."""

import numpy as np
from numpy.typing import NDArray

from .._held_out import FEWEST_MEMBERS, HeldOut, UnseenRows
from .._members import Members, is_tree
from .._predictor import ROUNDING, Baseline, Calibration, Predictor, stretched, widths_and_sizes
from .._tasks import FEWEST_ROWS, TrainingSet
from .._utils import Floats
from ._quantiles import QuantileFit, QuantileSearch
from ._scores import ScoredRows, floors_of, scored_outputs

_TIMES_CHANCE, _SHARE_BEYOND, _FEWEST_BEYOND = 5, 0.02, 5
_STD_FLOORS = (0, 0.25, 0.5, 1, 2, 4, 8)


def calibrate(
    held_out: HeldOut, model: Predictor, out_of_bag: UnseenRows | None, rests_on_copies: bool
) -> Calibration | None:
    """Give None if no held-out row has a prediction. Folds come without ``out_of_bag``."""
    data, spread = held_out.data, held_out.spread(model.pooling)
    (predictions,) = held_out.predictions(model.pooling, [model.aggregator.alpha])
    usable = np.isfinite(spread).all(axis=(1, 2)) & np.isfinite(predictions).all(axis=1)
    if are_enough := np.sum(usable & held_out.informative) >= FEWEST_ROWS:
        usable &= held_out.informative
    if (data.weights < 0).any() or not usable.any():
        return None
    # On rows that have been seen, the trees' quantiles would win by having no width at all.
    asks_trees = bool(held_out.space.quantile_poolings) and not rests_on_copies
    is_open = _open_ends(held_out)
    scored = scored_outputs(held_out, usable, predictions[usable], is_open, asks_trees)
    spread, baseline, shares = spread[usable], held_out.baseline().take(usable), scored[0].shares
    y = data.columns[scored[0].rows]
    floors = _floors(spread, baseline.remove(y), shares, model.proportional)
    winners = [
        _by_spread(own, spread[:, k], floors[k], baseline.take(np.s_[:, k]))
        for k, own in enumerate(scored)
    ]
    trees = None
    if asks_trees and are_enough and len(model.members) >= FEWEST_MEMBERS:
        winners, trees = QuantileSearch(held_out, usable, scored, model, out_of_bag).best(winners)
    errors = baseline.through(predictions[usable, :, None]).remove(y)
    widths, sizes = widths_and_sizes(spread, floors, model.proportional)
    std_floors, std_factors = _fit_std(errors, widths, sizes, shares)
    scores, shares, effects = map(np.array, zip(*(w.sorted_scores for w in winners), strict=True))
    return Calibration(
        scores=scores,
        shares=shares,
        n_rows=scored[0].n_rows,
        design_effects=effects,
        floors=floors,
        limits=np.where(is_open, [-np.inf, np.inf], _limits(data, model.members)),
        std_floors=std_floors,
        std_by_size=model.proportional,
        std_factors=std_factors,
        predictor=[model.aggregator.alpha, *model.pooling],
        rests_on_copies=rests_on_copies,
        trees=trees,
    )


def _floors(spread: Floats, y: Floats, shares: Floats, by_size: list[bool]) -> Floats:
    each = zip(spread.swapaxes(0, 1), y.T, by_size, strict=True)
    return np.array([floors_of(s[:, 1:], own - s[:, 0], shares, flag) for s, own, flag in each])


def _by_spread(
    scored: ScoredRows, spread: Floats, floors: Floats, baseline: Baseline
) -> QuantileFit:
    errors, widths = baseline.remove(scored.y) - spread[:, 0], spread[:, 1:] + floors
    found = scored.sorted(errors / np.where(errors > 0, widths[:, 1], widths[:, 0]))
    quantiles = baseline.restore(stretched(scored.wanted_scores(found), spread, floors))
    return QuantileFit(scored.pinball_loss(quantiles), found, floors)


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


def _open_ends(held_out: HeldOut) -> NDArray:
    """Give (outputs, 2): whether held-out targets often pass that end of their fold's range.

    Under drift they do, and new targets will pass that of the training set.
    """
    y, weights = held_out.data.columns, held_out.data.weights
    beyond = np.zeros((2, y.shape[1]))
    for rows, train in held_out.splits():
        seen = y[train[weights[train] > 0]]
        beyond += (y[rows] < seen.min(axis=0)).sum(axis=0), (y[rows] > seen.max(axis=0)).sum(axis=0)
    by_chance = sum(
        len(rows) / np.count_nonzero(weights[train]) for rows, train in held_out.splits()
    )
    return (
        beyond >= max(_TIMES_CHANCE * by_chance, _SHARE_BEYOND * len(held_out.rows), _FEWEST_BEYOND)
    ).T


def _limits(data: TrainingSet, members: Members) -> Floats:
    """Give trees their targets' range; their values stand in for targets that are not at hand."""
    y, trees = data.columns[data.weights > 0], members.ensemble.estimators_
    if not all(map(is_tree, trees)):
        return np.tile([-np.inf, np.inf], (y.shape[1], 1))
    tables = [y, *(tree.tree_.value.reshape(-1, y.shape[1]) for tree in trees)]
    low = np.min([table.min(axis=0) for table in tables], axis=0)
    high = np.max([table.max(axis=0) for table in tables], axis=0)
    # A tree's mean of equal targets can round past them.
    ends = np.column_stack([y.min(axis=0), y.max(axis=0)])
    limits = np.column_stack([low, high])
    return np.where(np.isclose(limits, ends, rtol=ROUNDING, atol=0), ends, limits)
