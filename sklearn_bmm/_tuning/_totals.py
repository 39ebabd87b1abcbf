"""Keep the weighted total of the targets.

A choice that loses much of it is vetoed, and one factor on the predictions mends what is left. That
matters most under uneven weights. A light row, such as a policy of a few days, can have a wild
target. A small node spreads that over new rows of full weight, and a large one drops it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._folds import PairedComparison, TrainingSet
from .._model import Rescaling
from .._utils import Floats

# A total within 10% counts as right. The second choice is held to less, or it would settle just
# inside that limit, and new rows would often fall outside it.
TOTAL_CLEARLY_OFF = 0.1
TOTAL_ADDS_UP = 0.05
_WITHIN_NOISE = 0.01  # below the noise of a held-out total
_FEWEST_IN_A_TOTAL = 10  # rows above zero, or of a class
# If the typical target is predicted to within this share, what the total lacks is in a few wild
# targets, and a median leaves them out on purpose. Found by trial on the sweep and on the
# corrupted targets of benchmarks/accuracy.py.
_CLOSE = 0.35


class Total(NamedTuple):
    """Targets are counted from ``origin``: upwards if ``sign`` is 1, and downwards if it is -1."""

    origin: float
    sign: int

    def sizes(self, y: Floats) -> Floats:
        return self.sign * (y - self.origin)


def total_of(y: Floats, weights: Floats) -> Total | None:
    """Return how one output adds up, or None if its two sides cancel.

    Claims count up from zero, and refunds down. A shortfall counts from the value of most rows.
    """
    middle = float(np.quantile(y, 0.5, method="lower"))
    origins = [middle, 0.0] if np.mean(y == middle) > 0.5 else [0.0]
    # A few sentinel values such as -999 can outweigh all the positive rows, which are no refunds
    # for that.
    signs = (1,) if middle > 0 and len(origins) == 1 else (1, -1)
    totals = (Total(origin, sign) for origin in origins for sign in signs)
    return next((total for total in totals if _is_one_sided(total.sizes(y), weights)), None)


def has_a_total_to_keep(sizes: Floats, predicted: Floats | None) -> bool:
    """Take the ``Total.sizes`` of targets and predictions, or a class's indicator and None."""
    is_positive = sizes > 0
    if is_positive.sum() < _FEWEST_IN_A_TOTAL:
        return False
    if predicted is None:
        return True
    return bool(np.median(np.abs(predicted[is_positive] / sizes[is_positive] - 1)) > _CLOSE)


def are_non_negative(y: Floats, weights: Floats) -> NDArray:
    """Tell for each column of ``y`` whether it is a non-negative target, such as sales or counts.

    Its negative values, such as returns, must be small in all, or at most 5% as many as the others.
    """
    n_positive = weights @ (y > 0)
    are_few = (n_positive > 0) & (weights @ (y < 0) <= 0.05 * n_positive)
    return are_few | _is_one_sided(y, weights)


def _is_one_sided(y: Floats, weights: Floats) -> NDArray:
    """Tell for each column of ``y`` whether its negative values sum to at most 10% of the rest."""
    positive_total = weights @ np.maximum(y, 0)
    return (positive_total > 0) & (weights @ np.maximum(-y, 0) <= 0.1 * positive_total)


def misses_the_total(
    truth: Floats,
    predicted: Floats,
    unbiased: Floats,
    comparison: PairedComparison,
    tolerance: float = TOTAL_CLEARLY_OFF,
    is_a_class: bool = False,
) -> bool:
    """Tell whether one output's held-out predictions miss its total by over the ``tolerance``.

    Under drift or class weights every model misses it, so they must also lie clearly further that
    way than ``unbiased``, predictions that keep the total of their training targets.
    """
    shares = comparison.shares
    total = Total(0, 1) if is_a_class else total_of(truth, shares)
    if total is None:
        return False
    truth, unbiased, predicted = map(total.sizes, (truth, unbiased, predicted))
    if not has_a_total_to_keep(truth, None if is_a_class else predicted):
        return False
    allowed = tolerance * float(shares @ truth)
    miss = shares @ (predicted - truth)
    shift, standard_error = comparison.difference(unbiased, predicted)
    is_further = np.sign(miss) * shift > max(allowed / 2, standard_error)
    return bool(abs(miss) > allowed and is_further)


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
        if abs(factor - 1) > _WITHIN_NOISE:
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
