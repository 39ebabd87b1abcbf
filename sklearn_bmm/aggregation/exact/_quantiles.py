"""``method="exact"``: the median and the other quantiles of the weighted mean."""

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats, binary_unit
from .._approx import approximate_medians
from .._limits import sorted_medians
from ._distribution import centred_cdf, tail_probabilities
from ._roots import find_roots

# Below this alpha the median has reached its limit, and rounding would start to move it.
_SMALLEST_ALPHA = 1e-9
# The error of the approximation is of order 1 / alpha ** 2: below rounding from here on.
_APPROXIMATION_EXACT_FROM = 1e7


def exact_medians(rows: Floats, alpha: float) -> Floats:
    """Give the median of Y for sorted rows that are not constant."""
    if alpha >= _APPROXIMATION_EXACT_FROM:
        return approximate_medians(rows, alpha)
    alpha = max(alpha, _SMALLEST_ALPHA)
    # Standardised, since Y can be narrower than the spacing of floats around the values.
    median = sorted_medians(rows)
    unit = binary_unit(rows[:, -1] - rows[:, 0])
    rows = (rows - median[:, None]) / unit[:, None]
    start = np.clip(approximate_medians(rows, alpha), rows[:, 0], rows[:, -1])
    start *= min(1, rows.shape[1] * alpha / 3)

    def residual(live: NDArray, points: Floats) -> tuple[Floats, Floats]:
        return centred_cdf(rows[live], points, alpha)

    return median + unit * find_roots(rows, residual, start, resolve_ends=False)


def exact_quantiles(rows: Floats, levels: Floats, alpha: float) -> Floats:
    """Give the quantile of Y at a level inside (0, 1), for each sorted row of magnitude near 1."""

    def residual(live: NDArray, points: Floats) -> tuple[Floats, Floats]:
        below, above, density = tail_probabilities(rows[live], points, alpha)
        sign = np.where(levels[live] <= 0.5, 1.0, -1.0)
        tail = np.where(sign > 0, below, above)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return sign * np.log(tail / np.minimum(levels, 1 - levels)[live]), density / tail

    return find_roots(rows, residual, rows.mean(axis=1), resolve_ends=True)
