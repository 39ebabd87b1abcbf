"""Compare candidates by their losses on the same held-out rows, allowing for noise.

All candidates predict the same rows, so most of the noise in their losses is shared. As in a paired
t-test, it cancels in the row-by-row differences, and a standard error is taken of those.

Throughout, ``losses`` has shape (n_candidates, n_rows), and ``errors``, the predictions less the
targets, has shape (n_candidates, n_rows, n_outputs). Candidate 0 is the one to beat.
"""

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, binary_unit
from ._training_set import TrainingSet, group_codes

# Huber's loss turns linear at this quantile of the errors, so that up to 5% of the targets can be
# wild without deciding the result.
_HUBER_FROM_QUANTILE = 0.95
# The usual bound for a difference that may well be noise.
_STANDARD_ERRORS_OF_A_TIE = 2
# Relative differences below this come from summing thousands of losses in another order.
_ROUNDING = 1e-12


class PairedComparison:
    """Weighted means of differences in loss, with their standard errors.

    Parameters
    ----------
    weights : ndarray of shape (n_rows,)
        The weight of each held-out row.
    clusters : ndarray of shape (n_rows,)
        Rows with the same label count as one observation in a standard error.
    margin : float
        The number of standard errors by which a candidate must beat the first.
    """

    def __init__(self, weights: Floats, clusters: NDArray, margin: float = 1) -> None:
        self.shares = weights / weights.sum()
        self._clusters = np.unique(clusters, return_inverse=True)[1]
        self._margin = margin

    def excess(self, losses: Floats, reference: int = 0) -> tuple[Floats, Floats]:
        """Return each candidate's mean loss less the reference's, and its standard error."""
        unit = binary_unit(np.abs(losses).max())  # keeps the squares below from overflowing
        differences = (losses - losses[reference]) / unit
        means = differences @ self.shares
        deviations = (differences - means[:, None]) * self.shares
        by_cluster = np.array([np.bincount(self._clusters, row) for row in deviations])
        n_clusters = by_cluster.shape[1]
        variances = np.square(by_cluster).sum(axis=1) * n_clusters / max(1, n_clusters - 1)
        return means * unit, np.sqrt(variances) * unit

    def difference(self, first: Floats, second: Floats) -> tuple[float, float]:
        """Return the mean of ``second - first``, two values by row, and its standard error."""
        means, standard_errors = self.excess(np.array([first, second]))
        return means[1], standard_errors[1]

    def mean(self, values: Floats) -> tuple[float, float]:
        """Return the mean of one value by row, and its standard error."""
        return self.difference(np.zeros_like(values), values)

    def is_clear(self, gains: Floats, margin: float | None = None) -> bool:
        """Tell whether the rows' mean gain is above 0 by so many standard errors, or the margin."""
        mean, standard_error = self.mean(gains)
        return bool(mean > (self._margin if margin is None else margin) * standard_error)

    def clearly_loses(self, first: Floats, second: Floats, slack: float) -> bool:
        """Tell whether the second loss is higher by a standard error plus a share of the first."""
        excess, standard_error = self.difference(first, second)
        return bool(excess - standard_error > slack * np.abs(first) @ self.shares)

    def ranking(self, losses: Floats) -> NDArray:
        """Return the candidates' numbers, best first, each handicapped by the margin.

        Those that tie for the best keep their order, so the plainest of them wins.
        """
        means, standard_errors = self.excess(losses)
        scores = means + self._margin * standard_errors
        rounding = _ROUNDING * np.abs(losses[0]) @ self.shares
        return np.argsort(np.maximum(scores, scores.min() + rounding), kind="stable")

    def robust_ranking(self, squares: Floats, errors: Floats) -> NDArray:
        """Rank by squared error, and let Huber's loss order the candidates that tie for the best.

        A few wild held-out targets drown every difference in squared error in noise.
        """
        by_squares = self.ranking(squares)
        behind, standard_errors = self.excess(squares, reference=by_squares[0])
        is_close = behind <= _STANDARD_ERRORS_OF_A_TIE * standard_errors
        is_tied = is_close & (behind <= behind[0])
        by_huber = self.ranking(_huber_losses(errors))
        return np.concatenate([by_huber[is_tied[by_huber]], by_squares[~is_tied[by_squares]]])

    def robustly_prefers_second(self, squares: Floats, errors: Floats, by_margin: bool) -> bool:
        """Tell whether the second of two wins in squared error or in Huber's loss.

        Whichever it wins in, it must not lose in the other.
        """
        squared, squared_noise = self.difference(*squares)
        huber, huber_noise = self.difference(*_huber_losses(errors))
        margin = self._margin if by_margin else 0
        wins_in_squares = squared < -margin * squared_noise and huber < 0
        wins_in_huber = huber < -margin * huber_noise and squared < squared_noise
        return bool(wins_in_squares or wins_in_huber)


def effective_rows(weights: Floats) -> float:
    """Return the number of equally weighted rows that would be as informative (Kish, 1965)."""
    return float(1 / np.square(weights / weights.sum()).sum())


def _huber_losses(errors: Floats) -> Floats:
    """Return losses that are squares up to most errors of the first candidate, and then linear."""
    sizes = np.abs(errors)
    cut = np.quantile(sizes[0], _HUBER_FROM_QUANTILE, axis=0)
    cut = np.maximum(cut, _ROUNDING * sizes.max())  # a cut of zero would make every loss zero
    return np.where(sizes < cut, sizes * sizes, cut * (2 * sizes - cut)).mean(axis=2)


def clusters_of(data: TrainingSet, rows: NDArray) -> NDArray:
    """Label these rows. Those of a group share their noise, and count as one observation."""
    return rows if data.groups is None else group_codes(data.groups, len(data.y))[rows]
