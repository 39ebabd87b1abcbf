"""The median of all pairwise means, found without forming them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._utils import Axis, Floats, Samples

_PAIRS_TO_LIST = 2**18  # 2 MiB of sums, which one partition handles faster than more rounds


def hodges_lehmann(a: ArrayLike, *, axis: Axis = 0) -> Any:
    """Compute the Hodges-Lehmann estimate, the median of ``(a[i] + a[j]) / 2`` over ``i < j``.

    As in the paper, a value is not paired with itself; the pseudomedian of Wilcoxon's test also
    counts ``i == j``. The result is exact, and takes memory in proportion to the values.

    Parameters
    ----------
    a : array-like
        Real numbers. Masked entries are left out. A NaN, or infinities of both signs, makes a
        slice NaN. A single value is its own estimate.
    axis : int, tuple of int or None, default=0
        The axes to reduce.

    Returns
    -------
    numpy.float64 or ndarray
        The estimate for each slice.

    Examples
    --------
    >>> from sklearn_bmm.stats import hodges_lehmann
    >>> float(hodges_lehmann([1, 2, 3, 4, 100]))
    3.25
    """
    return Samples.parse(a, axis).reduce(lambda rows: np.array([_estimate(row) for row in rows]))


def _estimate(values: Floats) -> float:
    """Return the estimate for one sample. Halving first keeps the sums from overflowing."""
    halves = np.sort(values) / 2
    if np.isnan(halves[-1]) or (halves[0] == -np.inf and halves[-1] == np.inf):
        return np.nan
    if len(values) == 1:
        return float(values[0])
    n_pairs = len(values) * (len(values) - 1) // 2
    ranks = {(n_pairs - 1) // 2, n_pairs // 2}
    return sum(_select(halves, rank) / len(ranks) for rank in ranks)


def _select(halves: Floats, rank: int) -> float:
    """Give the sum of this rank in the triangle halves[i] + halves[j], j > i, whose rows ascend."""
    n = len(halves)
    start = np.arange(1, n + 1)
    stop = np.full(n, n)
    while (stop - start).sum() > _PAIRS_TO_LIST:
        # The weighted median of the rows' middles discards at least a quarter of the candidates.
        live = np.flatnonzero(start < stop)
        middles = halves[live] + halves[(start + stop)[live] // 2]
        order = np.argsort(middles)
        cumulative = np.cumsum((stop - start)[live][order])
        pivot = middles[order[np.searchsorted(cumulative, cumulative[-1] / 2)]]
        below = _first_failing(np.less, halves, pivot, start, stop)
        if rank < (below - start).sum():
            stop = below
            continue
        through = _first_failing(np.less_equal, halves, pivot, below, stop)
        rank -= (through - start).sum()
        if rank < 0:
            return float(pivot)
        start = through
    counts = stop - start
    columns = np.arange(counts.sum()) + np.repeat(start - (np.cumsum(counts) - counts), counts)
    return float(np.partition(np.repeat(halves, counts) + halves[columns], rank)[rank])


def _first_failing(
    compare: np.ufunc, halves: Floats, pivot: float, start: NDArray, stop: NDArray
) -> NDArray:
    """Bisect every row on the sums themselves; searching for ``pivot - half`` would round."""
    while (live := start < stop).any():
        middle = (start + stop) // 2
        holds = compare(halves + halves.take(middle, mode="clip"), pivot)
        start = np.where(live & holds, middle + 1, start)
        stop = np.where(holds, stop, middle)
    return start
