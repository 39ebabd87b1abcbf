"""Compare candidates by their losses on held-out rows, allowing for noise."""

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, binary_unit

_HUBER_FROM_QUANTILE = 0.95
_STANDARD_ERRORS_OF_A_TIE = 2
_ROUNDING = 1e-12
_CLEAR_LOSS = 0.05


class PairedComparison:
    """Weighted means of differences in loss, with standard errors.

    Rows that share a label in ``clusters`` count as one observation in the standard error.
    """

    def __init__(self, weights: Floats, clusters: NDArray, guard: float) -> None:
        self.shares = weights / weights.sum()
        self._clusters = np.unique(clusters, return_inverse=True)[1]
        self._guard = guard

    def excess(self, losses: Floats, reference: int) -> tuple[Floats, Floats]:
        """Give each candidate's mean loss less the reference's, and its standard error."""
        unit = binary_unit(np.abs(losses).max())
        excess = (losses - losses[reference]) / unit
        mean = excess @ self.shares
        deviations = (excess - mean[:, None]) * self.shares
        totals = np.array([np.bincount(self._clusters, row) for row in deviations])
        n = totals.shape[1]
        return mean * unit, np.sqrt(np.square(totals).sum(axis=1) * n / max(1, n - 1)) * unit

    def clearly_loses(self, losses: Floats, share: float = _CLEAR_LOSS) -> bool:
        """Tell whether the second is worse than the first by a standard error, and a share more."""
        mean, error = self.excess(losses, 0)
        return bool(mean[1] - error[1] > share * np.abs(losses[0]) @ self.shares)

    def ranking(self, losses: Floats) -> NDArray:
        """Order the candidates by their guarded excess over the first. Ties keep their order."""
        mean, error = self.excess(losses, 0)
        scores, rounding = mean + self._guard * error, _ROUNDING * np.abs(losses[0]) @ self.shares
        return np.argsort(np.maximum(scores, scores.min() + rounding), kind="stable")

    def vetoed_ranking(self, losses: Floats, other_losses: Floats) -> NDArray:
        """Rank by ``losses``, but put last what is worse than the first in ``other_losses``."""
        order, worse = self.ranking(losses), self.excess(other_losses, 0)[0] > 0
        return order[np.argsort(worse[order], kind="stable")]

    def robust_ranking(self, squares: Floats, errors: Floats) -> NDArray:
        """Rank by squared error, and let Huber's loss order the candidates that it cannot separate.

        A few wild held-out targets drown every difference in squared error in noise.
        """
        order = self.ranking(squares)
        behind, error = self.excess(squares, order[0])
        tied = (behind <= _STANDARD_ERRORS_OF_A_TIE * error) & (behind <= behind[0])
        by_huber = self.ranking(_huber(errors))
        return np.r_[by_huber[tied[by_huber]], order[~tied[order]]]

    def robustly_prefers_second(self, squares: Floats, errors: Floats, guarded: bool) -> bool:
        """It must win in squared error or in Huber's loss, and the other must not object."""
        (behind, error), (huber, huber_error) = (
            np.array(self.excess(losses, 0))[:, 1] for losses in (squares, _huber(errors))
        )
        guard = guarded * self._guard
        wins, wins_in_huber = behind < -guard * error, huber < -guard * huber_error
        return bool((wins and huber < 0) or (wins_in_huber and behind < error))


def guard_for(weights: Floats) -> float:
    """Give the standard errors by which a candidate must win: more on few rows, which mislead."""
    return 0.5 + 12 / effective_rows(weights) ** 0.5


def effective_rows(weights: Floats) -> float:
    """Give Kish's effective sample size."""
    return float(1 / np.square(weights / weights.sum()).sum())


def _huber(errors: Floats) -> Floats:
    """Give (candidates, rows) losses that grow linearly past most errors of the first candidate."""
    sizes = np.abs(errors)
    cut = np.maximum(np.quantile(sizes[0], _HUBER_FROM_QUANTILE, axis=0), _ROUNDING * sizes.max())
    return np.where(sizes < cut, sizes * sizes, cut * (2 * sizes - cut)).mean(axis=2)
