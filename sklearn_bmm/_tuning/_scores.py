"""The held-out scores of one way to make quantiles, and the score that each level needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from .._utils import Floats

ROUNDING = 1e-9
_FLOOR = 0.2


@dataclass(frozen=True)
class ScoredRows:
    """The held-out rows that calibrate. ``groups`` numbers the groups of ``rows``, if any."""

    rows: NDArray
    y: Floats
    shares: Floats
    n_rows: float  # as many equally weighted rows would be as informative
    groups: NDArray | None
    bound_quantiles: bool  # whether quantiles are clipped to the range of these rows' targets

    def sorted(self, scores: Floats, y: Floats) -> tuple[Floats, Floats, float]:
        """Give one output's scores in order, their weights and their design effect."""
        for end in (np.min, np.max) if self.bound_quantiles else ():
            if (is_end := y == end(y)).sum() == 1:  # as a new row, it would be out of reach
                scores = np.where(is_end, end(scores), scores)
        order = np.argsort(scores)
        return scores[order], self.shares[order], self._design_effect(scores)

    def _design_effect(self, scores: Floats) -> float:
        """Give the variance of the mean rank with groups as the units, over that with rows."""
        if self.groups is None:
            return 1.0
        ranks = rankdata(scores)
        deviations = (ranks - ranks @ self.shares) * self.shares
        by_group, by_row = (
            np.square(np.bincount(units, deviations)).sum() for units in (self.groups, self.rows)
        )
        return max(1.0, by_group / (by_row or 1))


def scores_at(levels: Floats, scores: Floats, shares: Floats, n_rows: float) -> Floats:
    """Round the ranks among the sorted scores outwards, as in conformal prediction."""
    inflation = 1 + 1 / n_rows
    upper = _first_to_reach(scores, shares, levels * inflation)
    lower = _first_to_reach(scores[::-1], shares[::-1], (1 - levels) * inflation)
    return np.where(levels > 0.5, upper, np.where(levels < 0.5, lower, (lower + upper) / 2))


def _first_to_reach(scores: Floats, shares: Floats, wanted: Floats) -> Floats:
    ranks = np.searchsorted(np.cumsum(shares), wanted - ROUNDING)
    return scores[np.minimum(ranks, len(scores) - 1)]


def floors_of(sides: Floats, errors: Floats, shares: Floats) -> Floats:
    """Keep a row on which the members happen to agree from getting no width."""
    typical, error = np.tensordot(shares, sides, 1), (shares @ np.abs(errors))[..., None]
    # Members that always agree tell nothing, and every row then gets the same width.
    floors = np.where(typical > ROUNDING * error, _FLOOR * typical, error)
    return np.where(floors > 0, floors, 1.0)  # without any error, every score is 0 in any unit
