"""The held-out scores of one way to make quantiles, and the score that each level needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from .._choice import effective_rows
from .._predictor import ROUNDING, scores_at
from .._tasks import TrainingSet, group_codes
from .._utils import Floats

# These were found by trial on benchmarks/intervals.py. The floor is a share of the typical width,
# which is the mean, or for non-negative targets that quantile of the widths.
_FLOOR = 0.2
_SMALL_ROWS = 0.25
_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])  # at which candidates are compared
# In that comparison, errors are clipped at this multiple of that quantile of their sizes.
_REACH = 8
_REACH_QUANTILE = 0.9


class SortedScores(NamedTuple):
    """The held-out scores in order, their weights, and by how much groups make them tell less."""

    scores: Floats
    shares: Floats
    design_effect: float


@dataclass(frozen=True)
class ScoredRows:
    """One output of the held-out rows that calibrate. ``groups`` numbers their groups, if any."""

    rows: NDArray
    y: Floats
    predictions: Floats
    shares: Floats
    n_rows: float  # as many equally weighted rows would be as informative
    groups: NDArray | None
    is_open: NDArray  # whether quantiles may pass the lower end of the targets, and the upper
    bound_quantiles: bool  # whether they are clipped to the other ends

    def sorted(self, scores: Floats) -> SortedScores:
        """Give the scores in order, their weights and their design effect."""
        for end, is_open in zip((np.min, np.max), self.is_open, strict=True):
            is_end = self.y == end(self.y)
            # As a new row, it would be out of reach.
            if self.bound_quantiles and not is_open and is_end.sum() == 1:
                scores = np.where(is_end, end(scores), scores)
        order = np.argsort(scores)
        return SortedScores(scores[order], self.shares[order], self._design_effect(scores))

    def wanted_scores(self, held_out: SortedScores) -> Floats:
        """Give the scores at the levels that compare candidates, from the result of ``sorted``."""
        n_rows = self.n_rows / held_out.design_effect
        return scores_at(_LEVELS, held_out.scores, held_out.shares, n_rows)

    def pinball_loss(self, quantiles: Floats) -> float:
        """Return the mean loss of quantiles of shape (n_rows, n_levels), summed over the levels.

        Targets and quantiles are held near the prediction, or a few wild ones would decide.
        """
        ends = np.where(self.is_open, [-np.inf, np.inf], [self.y.min(), self.y.max()])
        quantiles = np.clip(quantiles, *ends)
        low, high = self._bounds
        errors = np.clip(self.y[:, None], low, high) - np.clip(quantiles, low, high)
        return float(self.shares @ np.maximum(errors * _LEVELS, errors * (_LEVELS - 1)).sum(axis=1))

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """The range around each prediction, as two columns, to which the loss clips."""
        errors = np.abs(self.y - self.predictions)
        reach = _REACH * np.quantile(errors, _REACH_QUANTILE)
        reach = reach if reach > ROUNDING * errors.max() else np.inf
        return self.predictions[:, None] - reach, self.predictions[:, None] + reach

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


def scored_outputs(
    data: TrainingSet, rows: NDArray, predictions: Floats, is_open: NDArray, are_bound: bool
) -> list[ScoredRows]:
    """Return these held-out rows, one output at a time."""
    shares = data.weights[rows] / data.weights[rows].sum()
    groups = None if data.groups is None else group_codes(data.groups, len(data.y))[rows]
    n_rows = effective_rows(np.bincount(rows, shares))
    return [
        ScoredRows(
            rows,
            y,
            predicted,
            shares,
            n_rows=n_rows,
            groups=groups,
            is_open=ends,
            bound_quantiles=are_bound,
        )
        for y, predicted, ends in zip(data.columns[rows].T, predictions.T, is_open, strict=True)
    ]


def floors_of(sides: Floats, errors: Floats, shares: Floats, by_size: bool) -> Floats:
    """Keep a row on which the members happen to agree from getting no width.

    ``sides`` is (rows, 2). If widths go ``by_size``, their mean would swamp the small rows.
    """
    typical = shares @ sides
    error = shares @ np.abs(errors)
    if by_size and (are_real := (sides > ROUNDING * error).all(axis=1)).any():
        typical = np.quantile(sides[are_real], _SMALL_ROWS, axis=0)
    # Members that always agree tell nothing, and every row then gets the same width.
    floors = np.where(typical > ROUNDING * error, _FLOOR * typical, error)
    return np.where(floors > 0, floors, 1.0)  # without any error, every score is 0 in any unit
