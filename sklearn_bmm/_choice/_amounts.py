"""Tell whether a target is an amount, and from where its total is counted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats


class Total(NamedTuple):
    """Amounts are counted from ``origin``: upwards if ``sign`` is 1, and downwards if it is -1."""

    origin: float
    sign: int

    def amounts(self, y: Floats) -> Floats:
        return self.sign * (y - self.origin)


def total_of(y: Floats, weights: Floats) -> Total | None:
    """Return how one output adds up, or None if its two sides cancel.

    Claims count up from zero, and refunds down. A shortfall counts from the value of most rows.
    """
    middle = float(np.quantile(y, 0.5, method="lower"))
    origins = [middle, 0.0] if np.mean(y == middle) > 0.5 else [0.0]
    # A few codes such as -999 can outweigh all the positive rows, which are no refunds for that.
    signs = (1,) if middle > 0 and len(origins) == 1 else (1, -1)
    totals = (Total(origin, sign) for origin in origins for sign in signs)
    return next((total for total in totals if _is_one_sided(total.amounts(y), weights)), None)


def are_amounts(y: Floats, weights: Floats) -> NDArray:
    """Tell for each column of ``y`` whether it is a positive amount, such as sales or counts.

    Its negative values, such as returns, must be small in all, or at most 5% as many as the others.
    """
    n_positive = weights @ (y > 0)
    are_few = (n_positive > 0) & (weights @ (y < 0) <= 0.05 * n_positive)
    return are_few | _is_one_sided(y, weights)


def _is_one_sided(y: Floats, weights: Floats) -> NDArray:
    """Tell for each column of ``y`` whether its negative values sum to at most 10% of the rest."""
    positive_total = weights @ np.maximum(y, 0)
    return (positive_total > 0) & (weights @ np.maximum(-y, 0) <= 0.1 * positive_total)
