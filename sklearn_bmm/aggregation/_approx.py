"""``method="approx"``: the mean with a first-order correction for skewness (the paper's aBMM)."""

from .._utils import Floats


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
