"""Keep the weighted total, where the rows' weights differ.

A light row, such as a policy of a few days, can have a wild target. Trees split it off as readily
as any other, and then no pooling adds up: a small node spreads the wild value over new rows of
full weight, and a large one drops it. One factor on the predictions takes up what is left.
"""

import numpy as np

from .._folds import TrainingSet
from .._model import Rescaling
from .._utils import Floats
from ._guards import has_a_total_to_keep, total_of

WEIGHTED_TOTAL_ADDS_UP = 0.01  # below the noise of a held-out total


def has_uneven_weights(data: TrainingSet) -> bool:
    return bool(np.ptp(data.weights[data.weights > 0]) > 0)


def rescaling_for(data: TrainingSet, held_out: Floats) -> Rescaling | None:
    """Take held-out predictions, (n_rows, n_outputs) with NaN. Return None if they add up."""
    is_counted = data.weights > 0
    weights, y, held_out = data.weights[is_counted], data.columns[is_counted], held_out[is_counted]
    shifts, factors = np.zeros(data.n_outputs), np.ones(data.n_outputs)
    for output, (targets, predicted) in enumerate(zip(y.T, held_out.T, strict=True)):
        if (total := total_of(targets, weights)) is None:
            continue
        factor = _factor(total.sizes(targets), total.sizes(predicted), weights)
        if abs(factor - 1) > WEIGHTED_TOTAL_ADDS_UP:
            shifts[output], factors[output] = total.origin * (1 - factor), factor
    if (factors == 1).all():
        return None
    limits = np.where(factors == 1, [[-np.inf], [np.inf]], [y.min(axis=0), y.max(axis=0)])
    return Rescaling(shifts, factors, limits)


def _factor(truth: Floats, predicted: Floats, weights: Floats) -> float:
    known = np.isfinite(predicted)
    truth, predicted, weights = truth[known], predicted[known], weights[known]
    totals = weights @ truth, weights @ predicted
    is_kept = min(totals) > 0 and has_a_total_to_keep(truth, predicted)
    return float(totals[0] / totals[1]) if is_kept else 1.0
