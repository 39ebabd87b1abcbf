"""Calibrate a forest, whose members say how wide each row's interval is."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._folds import FEWEST_ROWS, TrainingSet
from ..._model import FEWEST_MEMBERS, ROUNDING, Calibration, Forest, UnseenRows
from ..._trees import Members, is_tree
from ..._utils import Floats
from .._held_out import HeldOut
from ._calibration import HeldOutErrors, calibrate
from ._quantiles import QuantileSearch


def calibrate_forest(
    held_out: HeldOut, forest: Forest, out_of_bag: UnseenRows | None, features: Any
) -> Calibration | None:
    """Return None if no held-out row has a prediction. Real folds come without ``out_of_bag``."""
    data = held_out.data
    spread = held_out.spread(forest.pooling)
    (predictions,) = held_out.predictions(forest.pooling, [forest.aggregator.alpha])
    usable = np.isfinite(spread).all(axis=(1, 2)) & np.isfinite(predictions).all(axis=1)
    are_enough = np.sum(usable & held_out.informative) >= FEWEST_ROWS
    if are_enough:
        usable &= held_out.informative
    if (data.weights < 0).any() or not usable.any():
        return None

    search = None
    asks_trees = bool(held_out.space.quantile_poolings)
    if asks_trees and are_enough and len(forest.members) >= FEWEST_MEMBERS:
        search = QuantileSearch(held_out, usable, forest, out_of_bag)
    errors = HeldOutErrors(
        data,
        held_out.rows[usable],
        held_out.splits(),
        predictions[usable],
        spread[usable],
        held_out.baseline().take(usable),
        forest.proportional,
        features=features,
    )
    calibration = calibrate(errors, search)
    is_open = np.isinf(calibration.limits)
    return replace(
        calibration,
        limits=np.where(is_open, calibration.limits, _limits(data, forest.members)),
        calibrated_for=[forest.aggregator.alpha, *forest.pooling],
    )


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
