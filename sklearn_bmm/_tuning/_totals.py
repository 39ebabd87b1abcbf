"""Keep the weighted total of the targets, and each class's share.

No rule can tell a typo from a rare large order, so both count. A choice that loses much of the
total is vetoed, and one factor on the predictions mends the small gap that is left. That factor
moves every row, so it never makes up for a lone one: a typo must stay among its neighbours, as in
a forest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._folds import FEWEST_ROWS, TrainingSet, effective_rows
from .._model import ClassFactors, Rescaling
from .._utils import Floats, warn

_MOST_MENDED = 0.1  # of the total. A larger gap is vetoed
_ADDS_UP = 0.02  # what may be left of it
_WITHIN_NOISE = 0.01  # of a held-out total, which needs no factor
# Weights that make a table as informative as fewer rows than this, and than that share of its rows,
# leave a held-out total to the luck of a few heavy rows.
_FEWEST_EFFECTIVE_ROWS = 100
_LEAST_EFFECTIVE_SHARE = 0.25
_MOST_LONE_ROWS = 5
_LONE_FROM = 3  # times as far from the median as the next row
_N_ROUNDS = 30  # of proportional fitting, by which the classes' shares have settled
_LARGEST_CLASS_FACTOR = 2.0
# A few rows are this share of them, and at most so many. Much is that share of the total.
_FEW = 0.03
_MOST_FEW = 200
_MUCH = 0.5


class Total(NamedTuple):
    """Targets are counted from ``origin``: upwards if ``sign`` is 1, and downwards if it is -1.

    With a sign of 0 they lie on both sides of it, and a gap is mended by a shift.
    """

    origin: float
    sign: int

    @classmethod
    def of(cls, y: Floats, weights: Floats) -> "Total":
        """Claims count up from zero, and refunds down. A shortfall counts from most rows' value."""
        middle = float(np.quantile(y, 0.5, method="lower"))
        origins = [middle, 0.0] if np.mean(y == middle) > 0.5 else [0.0]
        # A few sentinel values such as -999 can outweigh all the positive rows, which are no
        # refunds for that.
        signs = (1,) if middle > 0 and len(origins) == 1 else (1, -1)
        for origin in origins:
            for sign in signs:
                if _is_one_sided(sign * (y - origin), weights):
                    return cls(origin, sign)
        return cls(origins[0], 0)

    def size(self, y: Floats, weights: Floats) -> float:
        """Return what a gap is a share of."""
        distances = y - self.origin
        return (
            float(weights @ (self.sign * distances if self.sign else np.abs(distances))) or np.inf
        )


def _lone_from(y: Floats, weights: Floats) -> float:
    """Return the distance from the median beyond which a handful of targets stand, as typos do.

    That is infinite unless they lie far out from all others, and matter to the total.
    """
    distances = np.abs(y - np.median(y))
    largest = np.sort(distances)[::-1][: _MOST_LONE_ROWS + 1]
    usual = largest[1:][largest[:-1] > _LONE_FROM * largest[1:]]
    # Beside a value that nearly all rows share, as claims are beside 0, none stands out.
    if not len(usual) or np.count_nonzero(distances) < FEWEST_ROWS:
        return np.inf
    excess = weights @ np.maximum(distances - usual[-1], 0)
    return usual[-1] if excess > _ADDS_UP * Total.of(y, weights).size(y, weights) else np.inf


def are_unspoiled(y: Floats, predicted: Floats, weights: Floats) -> NDArray:
    """Mark the rows of (n_rows, n_outputs) that are neither lone nor predicted from a lone one.

    The others' errors would decide every comparison by chance.
    """
    usual = np.array([_lone_from(output, weights) for output in y.T])
    is_unspoiled = (np.abs(y - predicted) <= usual).all(axis=1)
    return is_unspoiled if weights @ is_unspoiled > weights.sum() / 2 else np.ones(len(y), bool)


def misses_the_total(
    y: Floats, predicted: Floats, unbiased: Floats | None, weights: Floats, is_a_class: bool = False
) -> bool:
    """Tell whether one output's held-out predictions miss its total by more than a factor mends.

    Under drift or class weights every model misses it. So they must also lie further that way than
    ``unbiased``, predictions that keep the total of their training targets, if there are any.
    """
    size = (Total(0, 1) if is_a_class else Total.of(y, weights)).size(y, weights)
    if are_lopsided(weights):
        lost = 0.0 if unbiased is None else float(weights @ (unbiased - predicted))
        return abs(lost) > _MOST_MENDED / 2 * size
    gap = float(weights @ (y - predicted)) / size
    has_lone_rows = np.isfinite(_lone_from(y, weights))
    if unbiased is None:
        return abs(gap) > _MOST_MENDED and not has_lone_rows
    # One row of a rare class more or less is chance.
    allowed = max(_ADDS_UP, is_a_class * weights.mean() / size)
    further = np.sign(gap) * (weights @ (unbiased - predicted)) / size
    return bool(abs(gap) > (_ADDS_UP if has_lone_rows else _MOST_MENDED) and further > allowed)


def are_lopsided(weights: Floats) -> bool:
    counted = weights[weights > 0]
    least = min(_FEWEST_EFFECTIVE_ROWS, _LEAST_EFFECTIVE_SHARE * len(counted))
    return effective_rows(counted) < least


def rescaling_for(
    data: TrainingSet, held_out: Floats, share_unseen: float
) -> Rescaling | ClassFactors | None:
    """Take held-out predictions, (n_rows, n_outputs or n_classes) with NaN. None if they add up.

    Held-out rows speak only for the ``share_unseen`` of new rows that repeat no training row.
    """
    rows = np.flatnonzero(np.isfinite(held_out).all(axis=1) & (data.loss_weights > 0))
    weights, y, predicted = data.weights[rows], data.truth[rows], held_out[rows]
    if len(rows) < FEWEST_ROWS or are_lopsided(weights) or share_unseen <= 0.5:
        return None
    if data.classes is not None:
        # Class weights ask for other shares, which the trees have aimed at in their own way.
        has_class_weights = np.ptp(data.loss_weights[rows] / weights) > 1e-9
        return None if has_class_weights else _class_factors(y, predicted, weights)

    shifts, factors = np.zeros(data.n_outputs), np.ones(data.n_outputs)
    for output, (targets, own) in enumerate(zip(y.T, predicted.T, strict=True)):
        total = Total.of(targets, weights)
        size = total.size(targets, weights)
        mended = np.clip(weights @ (targets - own) / size, -_MOST_MENDED, _MOST_MENDED)
        if abs(mended) <= _WITHIN_NOISE or np.isfinite(_lone_from(targets, weights)):
            continue
        if not total.sign:
            shifts[output] = mended * size / weights.sum()
        elif (predicted_total := weights @ (own - total.origin)) * total.sign > size / 2:
            factors[output] = 1 + mended * size / predicted_total
            shifts[output] = total.origin * (1 - factors[output])
    is_kept = (factors == 1) & (shifts == 0)
    if is_kept.all():
        return None
    counted = data.columns[data.weights > 0]
    limits = np.where(is_kept, [[-np.inf], [np.inf]], [counted.min(axis=0), counted.max(axis=0)])
    return Rescaling(shifts, factors, limits)


def aims_at_other_shares(truth: Floats, plain: Floats, weights: Floats) -> bool:
    """Tell whether the members' own mean is far from a class's share, and not by chance.

    Then they resample or weigh the classes, as a balanced bag does, which no factor should undo.
    """
    errors = np.nan_to_num(weights[:, None] * (plain - truth))
    gaps, noise = np.abs(errors.sum(axis=0)), np.linalg.norm(errors, axis=0)
    return bool(((gaps > _MOST_MENDED * (weights @ truth)) & (gaps > 2 * noise)).any())


def _class_factors(truth: Floats, probabilities: Floats, weights: Floats) -> ClassFactors | None:
    totals = weights @ truth
    if (np.abs(weights @ probabilities - totals) <= _WITHIN_NOISE * totals).all():
        return None
    factors = np.ones(len(totals))
    for _ in range(_N_ROUNDS):
        found = factors * ((weights / (probabilities @ factors)) @ probabilities)
        # A class that is seen once is never predicted when it is held out.
        factors *= np.divide(
            totals, found, out=np.ones(len(found)), where=(totals > 0) & (found > 0)
        )
        factors = np.clip(factors, 1 / _LARGEST_CLASS_FACTOR, _LARGEST_CLASS_FACTOR)
    return ClassFactors(factors)


def warn_if_few_rows_hold_the_total(data: TrainingSet, owner: str) -> None:
    is_counted = data.weights > 0
    weights = data.weights[is_counted]
    if not (n_few := min(int(_FEW * len(weights)), _MOST_FEW)):
        return
    for y in data.columns[is_counted].T:
        sizes = np.sort(weights * np.abs(y - Total.of(y, weights).origin))
        if sizes[-n_few:].sum() > _MUCH * sizes.sum():
            n_rows = 1 + np.searchsorted(np.cumsum(sizes[::-1]), _MUCH * sizes.sum())
            warn(
                f"{n_rows} of {len(y)} rows hold {sizes[-n_rows:].sum() / sizes.sum():.0%} of the "
                f"targets' total, and {owner} keeps that total. If those targets are wrong, leave "
                "them out with oob_loss='absolute_error', a number for a forest's alpha, or "
                "BMMInlierRegressor."
            )
            return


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
