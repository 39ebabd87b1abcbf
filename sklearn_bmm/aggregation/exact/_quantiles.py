"""``method="exact"``: the median and the other quantiles of the weighted mean.

A bracketed Newton iteration for increasing functions that have a cusp at each data value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats, binary_unit
from .._closed_forms import approximate_medians, sorted_medians
from ._distribution import RESOLUTION, centred_cdf, tail_probabilities

# Below this alpha the median has reached its limit, and rounding would start to move it.
_SMALLEST_ALPHA = 1e-9
# The error of the approximation is of order 1 / alpha ** 2: below rounding from here on.
_APPROXIMATION_EXACT_FROM = 1e7

_TOLERANCE = 1e-8  # a tenth of the error that docs/method.md promises
_MAX_ITERATIONS = 300  # only there to stop a search that has gone wrong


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


def find_roots(
    rows: Floats,
    residual: Callable[[NDArray, Floats], tuple[Floats, Floats]],
    start: Floats,
    *,
    resolve_ends: bool,
) -> Floats:
    """Find a root in the range of each sorted row.

    ``residual`` gives the function and its slope, or NaN for the slope, at one point for each of
    the rows that it is given the numbers of. With ``resolve_ends``, a root near an end of the
    range is found relative to its distance from that end.
    """
    search = _Search.around(rows, start)
    roots = np.empty(len(rows))
    for _ in range(_MAX_ITERATIONS):
        error, slope = residual(search.numbers, search.points)
        search.narrow_bracket(error)
        tolerance = search.tolerance(resolve_ends)
        step = _newton_step(error, slope)
        roots[search.numbers], done = search.estimate(error, step, tolerance)
        if done.all():
            return roots
        search.move(error, step, tolerance)
        search = search.only(~done)
    raise RuntimeError(
        f"The root search of method='exact' did not converge for {search.numbers.size} sample(s) "
        f"in {_MAX_ITERATIONS} iterations. Use method='sample' for this input."
    )


@dataclass
class _Search:
    """The rows that are still searching; every field has one entry for each."""

    numbers: NDArray
    data: Floats
    bulk_width: Floats
    deviation: Floats
    low: Floats
    high: Floats
    points: Floats
    last_error: Floats

    @classmethod
    def around(cls, rows: Floats, start: Floats) -> "_Search":
        """Bracket each root by its row's range, and begin at ``start`` if that lies inside."""
        low = rows[:, 0]
        high = rows[:, -1]
        return cls(
            numbers=np.arange(len(rows)),
            data=rows,
            bulk_width=_bulk_width(rows),
            deviation=rows.std(axis=1),
            low=low,
            high=high,
            points=np.where((low < start) & (start < high), start, (low + high) / 2),
            last_error=np.full(len(rows), np.inf),
        )

    @property
    def middle(self) -> Floats:
        return self.data[:, self.data.shape[1] // 2]

    def only(self, rows: NDArray) -> "_Search":
        return _Search(**{name: field[rows] for name, field in vars(self).items()})

    def narrow_bracket(self, error: Floats) -> None:
        """Move one end of each bracket to the present point, by the sign of the function there."""
        self.low = np.where(error < 0, self.points, self.low)
        self.high = np.where(error < 0, self.high, self.points)

    def tolerance(self, resolve_ends: bool) -> Floats:
        """Scale it by the bulk of the data, so that one wild value does not loosen it."""
        points = self.points
        data = self.data
        scale = np.minimum(
            self.deviation, np.maximum(np.abs(points - self.middle), self.bulk_width)
        )
        if resolve_ends:
            scale = np.minimum(scale, np.minimum(points - data[:, 0], data[:, -1] - points))
        floor = np.maximum(2 * np.spacing(np.abs(points)), 100 * RESOLUTION)
        return np.maximum(_TOLERANCE * scale, floor)

    def estimate(self, error: Floats, step: Floats, tolerance: Floats) -> tuple[Floats, NDArray]:
        """Give the best guess at each root, and whether it is within the tolerance."""
        to_cusp = np.abs(self.data - self.points[:, None]).min(axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # The share by which the slope may change over the step. It is large beside a cusp,
            # where the slope is huge and a short step proves nothing.
            bending = 4 * np.maximum(np.abs(step) / to_cusp, np.abs(error))
            settled = (error == 0) | ((bending <= 1) & (np.abs(step) * bending <= tolerance))
        # An enclosed root is the sample median itself whenever that is within the bracket.
        roots = np.where(settled, self.points + step, np.clip(self.middle, self.low, self.high))
        return roots, settled | (self.high - self.low <= tolerance)

    def move(self, error: Floats, step: Floats, tolerance: Floats) -> None:
        """Follow Newton while that halves the error, and bisect otherwise."""
        low = self.low
        high = self.high
        stalled = ~np.isfinite(step) | (np.abs(error) > self.last_error / 2)
        proposal = np.where(
            stalled, _bisect(self.data, low, high), _step_inside(self.points, step, low, high)
        )
        self.points = np.clip(proposal, low + tolerance / 2, high - tolerance / 2)
        self.last_error = np.where(stalled, np.inf, np.abs(error))


def _bulk_width(rows: Floats) -> Floats:
    """Give the interquartile range, or with many ties the gap from the middle to the next value."""
    n = rows.shape[1]
    distances = np.abs(rows - rows[:, n // 2, None])
    nearest_other = np.where(distances > 0, distances, np.inf).min(axis=1)
    return np.maximum(rows[:, 3 * n // 4] - rows[:, n // 4], nearest_other)


def _newton_step(error: Floats, slope: Floats) -> Floats:
    """Return the step to the root of the tangent, or NaN where the slope is of no use."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(error == 0, 0.0, np.where(slope > 0, -error / slope, np.nan))


def _step_inside(points: Floats, step: Floats, low: Floats, high: Floats) -> Floats:
    """Take the step; one that overshoots is taken in the log of the distance to the far end."""
    far_end = np.where(step < 0, low, high)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        share = np.abs(step) / (high - low)
        return np.where(share < 1, points + step, far_end + (points - far_end) * np.exp(-share))


def _bisect(data: Floats, low: Floats, high: Floats) -> Floats:
    """Halve the data inside the bracket, or the bracket itself once it holds none."""
    first = (data <= low[:, None]).sum(axis=1)
    stop = (data < high[:, None]).sum(axis=1)
    halfway = data[np.arange(len(data)), (first + stop - 1) // 2]
    return np.where(first < stop, halfway, (low + high) / 2)
