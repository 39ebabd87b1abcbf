"""``method="exact"``: quantiles of the weighted mean, by a bracketed Newton iteration."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ._approx import approximate_medians
from ._distribution import RESOLUTION, centred_cdf, tail_probabilities
from ._limits import sorted_medians
from ._parameters import Floats
from ._samples import binary_unit

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 300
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

    return median + unit * _solve(rows, residual, start, resolve_ends=False)


def exact_quantiles(rows: Floats, levels: Floats, alpha: float) -> Floats:
    """Give the quantile of Y at a level inside (0, 1), for each sorted row of magnitude near 1."""

    def residual(live: NDArray, points: Floats) -> tuple[Floats, Floats]:
        below, above, density = tail_probabilities(rows[live], points, alpha)
        sign = np.where(levels[live] <= 0.5, 1.0, -1.0)
        tail = np.where(sign > 0, below, above)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return sign * np.log(tail / np.minimum(levels, 1 - levels)[live]), density / tail

    return _solve(rows, residual, rows.mean(axis=1), resolve_ends=True)


def _solve(
    rows: Floats,
    residual: Callable[[NDArray, Floats], tuple[Floats, Floats]],
    start: Floats,
    *,
    resolve_ends: bool,
) -> Floats:
    """Find in each row's range the root of an increasing function with cusps at the data.

    ``residual`` gives the function and its slope, or NaN for the slope, at the live rows' points.
    """
    n = rows.shape[1]
    middle = rows[:, n // 2]
    # Measured on the bulk, so that one wild value does not loosen the tolerance.
    distances = np.abs(rows - middle[:, None])
    nearest_other = np.where(distances > 0, distances, np.inf).min(axis=1)
    bulk = np.maximum(rows[:, 3 * n // 4] - rows[:, n // 4], nearest_other)
    deviation = rows.std(axis=1)

    low, high = rows[:, 0].copy(), rows[:, -1].copy()
    points = np.where((low < start) & (start < high), start, (low + high) / 2)
    roots, last_error = np.empty(len(rows)), np.full(len(rows), np.inf)
    live = np.arange(len(rows))
    for _ in range(_MAX_ITERATIONS):
        error, slope = residual(live, points)
        low, high = np.where(error < 0, points, low), np.where(error < 0, high, points)
        data, width = rows[live], high - low

        scale = np.minimum(deviation[live], np.maximum(np.abs(points - middle[live]), bulk[live]))
        if resolve_ends:
            scale = np.minimum(scale, np.minimum(points - data[:, 0], data[:, -1] - points))
        floor = np.maximum(2 * np.spacing(np.abs(points)), 100 * RESOLUTION)
        tolerance = np.maximum(_TOLERANCE * scale, floor)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = np.where(error == 0, 0.0, np.where(slope > 0, -error / slope, np.nan))
            # The share by which the slope may change over the step. It is large beside a cusp,
            # where the slope is huge and a short step proves nothing.
            to_cusp = np.abs(data - points[:, None]).min(axis=1)
            bending = 4 * np.maximum(np.abs(step) / to_cusp, np.abs(error))
            settled = (error == 0) | ((bending <= 1) & (np.abs(step) * bending <= tolerance))

        done = settled | (width <= tolerance)
        # An enclosed root is the sample median itself whenever that is within the bracket.
        roots[live] = np.where(settled, points + step, np.clip(middle[live], low, high))
        if done.all():
            return roots

        stalled = ~np.isfinite(step) | (np.abs(error) > last_error / 2)
        proposal = np.where(stalled, _split(data, low, high), _newton(points, step, low, high))
        points = np.clip(proposal, low + tolerance / 2, high - tolerance / 2)
        last_error = np.where(stalled, np.inf, np.abs(error))
        live, points, low, high, last_error = (
            array[~done] for array in (live, points, low, high, last_error)
        )
    raise RuntimeError(
        f"The root search of method='exact' did not converge for {live.size} sample(s) in "
        f"{_MAX_ITERATIONS} iterations. Use method='sample' for this input."
    )


def _newton(points: Floats, step: Floats, low: Floats, high: Floats) -> Floats:
    """Take the step; one that overshoots is taken in the log of the distance to the far end."""
    far_end = np.where(step < 0, low, high)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        share = np.abs(step) / (high - low)
        return np.where(share < 1, points + step, far_end + (points - far_end) * np.exp(-share))


def _split(data: Floats, low: Floats, high: Floats) -> Floats:
    """Halve the data inside the bracket, or the bracket itself once it holds none."""
    first, stop = (data <= low[:, None]).sum(axis=1), (data < high[:, None]).sum(axis=1)
    halfway = data[np.arange(len(data)), (first + stop - 1) // 2]
    return np.where(first < stop, halfway, (low + high) / 2)
