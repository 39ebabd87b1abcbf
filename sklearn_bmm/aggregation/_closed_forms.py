"""The mean and the median, which neither overflow nor warn, and the paper's approximation."""

import numpy as np

from .._utils import Floats


def row_means(rows: Floats) -> Floats:
    """Give each row's mean, held inside its range so that a constant row gives that constant."""
    with np.errstate(over="ignore", invalid="ignore"):
        means = rows.mean(axis=1)
        overflowed = ~np.isfinite(means)
        means[overflowed] = (rows[overflowed] / rows.shape[1]).sum(axis=1)
    return np.clip(means, rows.min(axis=1), rows.max(axis=1))


def row_medians(rows: Floats) -> Floats:
    """Give each row's median. Sorting is faster than ``np.median``'s selection of two entries."""
    rows = np.sort(rows, axis=1)
    n = rows.shape[1]
    medians = row_means(rows[:, (n - 1) // 2 : n // 2 + 1])
    return np.where(np.isnan(rows[:, -1]), np.nan, medians)


def sorted_medians(rows: Floats) -> Floats:
    """Give the same for rows that are already sorted, finite and safe to add up."""
    n = rows.shape[1]
    return (rows[:, (n - 1) // 2] + rows[:, n // 2]) / 2


def approximate_medians(rows: Floats, alpha: float) -> Floats:
    """Give mean - m3 / (3 m2 (n alpha + 2)) for sorted rows that are not constant."""
    n = rows.shape[1]
    middle = rows[:, n // 2]
    span = rows[:, -1] - rows[:, 0]
    # In units of the range, so that the cubes neither overflow nor vanish.
    deviations = (rows - middle[:, None]) / span[:, None]
    mean = deviations.mean(axis=1)
    deviations -= mean[:, None]
    squares = deviations * deviations
    correction = (squares * deviations).sum(axis=1) / squares.sum(axis=1) / (3 * (n * alpha + 2))
    return middle + span * (mean - correction)
