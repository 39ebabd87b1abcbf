"""Medians of means whose weights or groups the caller chooses."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils import Axis, Floats, Samples, as_floats, batches, check_integer
from ..aggregation import row_means, row_medians

_MEANS_PER_BLOCK = 2**20  # 8 MiB


def median_of_weighted_means(a: ArrayLike, weights: ArrayLike, *, axis: Axis = 0) -> Any:
    """Compute the median of the weighted means ``weights @ a``.

    With Dirichlet weights this is the paper's Algorithm 1 to the letter: unlike
    :func:`sklearn_bmm.bmm`, it neither sorts the values nor mirrors the weights.

    Parameters
    ----------
    a : array-like
        Real numbers, none of them masked. A NaN makes its slice NaN.
    weights : array-like of shape (n_draws, n)
        Rows of non-negative weights that sum to one, for the ``n`` values along ``axis``.
    axis : int, tuple of int or None, default=0
        The axes to reduce.

    Returns
    -------
    numpy.float64 or ndarray
        The estimate for each slice.

    Examples
    --------
    >>> from sklearn_bmm.stats import median_of_weighted_means
    >>> weights = [[0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]]
    >>> float(median_of_weighted_means([1, 3, 99], weights))
    50.0
    """
    samples = Samples.parse(a, axis)
    if not samples.present.all():
        raise ValueError("a must have no masked entries, since weights has a column for each one.")
    matrix = _check_weights(weights, samples.rows.shape[1])

    def reduce(rows: Floats) -> Floats:
        blocks = batches(len(rows), _MEANS_PER_BLOCK // max(matrix.shape))
        medians = np.concatenate([row_medians(_weighted_means(rows[b], matrix)) for b in blocks])
        return np.clip(medians, rows.min(axis=1), rows.max(axis=1))

    return samples.reduce(reduce)


def _check_weights(weights: ArrayLike, n: int) -> Floats:
    """Return a matrix of shape (n_draws, n) whose rows sum to 1."""
    matrix = as_floats(weights, "weights")
    if matrix.ndim != 2 or matrix.shape[1] != n or not len(matrix):
        raise ValueError(f"weights must have shape (n_draws >= 1, {n}); got {matrix.shape}.")
    if not matrix.min() >= 0:
        raise ValueError(f"weights must be non-negative numbers; got {matrix.min()}.")
    totals = matrix.sum(axis=1)
    worst = totals[np.argmax(np.abs(totals - 1))]
    if abs(worst - 1) > 1e-6:
        raise ValueError(f"weights must have rows that sum to 1; got a sum of {worst}.")
    # Rounder weights, such as float32 ones, would let a large offset leak into the result.
    return matrix if abs(worst - 1) < 1e-13 else matrix / totals[:, None]


def _weighted_means(rows: Floats, weights: Floats) -> Floats:
    """Return shape (n_rows, n_draws)."""
    if not np.isinf(rows).any():
        return rows @ weights.T
    # An infinite value counts only where it has weight; the product would give 0 * inf = NaN.
    means = np.where(np.isinf(rows), 0, rows) @ weights.T
    for infinity in (np.inf, -np.inf):
        with np.errstate(invalid="ignore"):
            means[(rows == infinity) @ weights.T > 0] += infinity
    return means


def median_of_means(a: ArrayLike, n_groups: int = 3, *, axis: Axis = 0) -> Any:
    """Compute the median of the means of consecutive groups of values.

    Parameters
    ----------
    a : array-like
        Real numbers; shuffle them first if their order has a meaning. Masked entries are left
        out, and a NaN makes its slice NaN.
    n_groups : int, default=3
        From 1 to the number of values. If it does not divide that number, the first groups are
        one value larger, as in :func:`numpy.array_split`.
    axis : int, tuple of int or None, default=0
        The axes to reduce.

    Returns
    -------
    numpy.float64 or ndarray
        The estimate for each slice.

    Examples
    --------
    >>> from sklearn_bmm.stats import median_of_means
    >>> float(median_of_means([1, 2, 3, 4, 5, 6, 700]))
    4.5
    """
    check_integer("n_groups", n_groups, 1)

    def reduce(rows: Floats) -> Floats:
        groups = check_integer("n_groups", n_groups, 1, rows.shape[1])
        size, n_larger = divmod(rows.shape[1], groups)
        larger, smaller = np.hsplit(rows, [n_larger * (size + 1)])
        means = [
            row_means(part.reshape(-1, width)).reshape(len(rows), -1)
            for part, width in ((larger, size + 1), (smaller, size))
        ]
        return row_medians(np.hstack(means))

    return Samples.parse(a, axis).reduce(reduce)
