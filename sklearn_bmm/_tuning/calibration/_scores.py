"""The held-out scores of one way to make quantiles, and the score that each level needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from ..._folds import TrainingSet, effective_rows, group_codes
from ..._model import ROUNDING, Widths, scores_at
from ..._utils import Floats

# These were found by trial on benchmarks/intervals.py. The typical width is the mean, or where
# widths go by size that quantile of them.
_SMALL_ROWS = 0.25
_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])  # at which candidates are compared
# In that comparison, errors are clipped at this multiple of that quantile of their sizes.
_REACH = 8
_REACH_QUANTILE = 0.9
EVEN_LEVELS = (np.arange(100) + 0.5) / 100
_MASS_WITHIN = 0.02  # of the probability at a floor or a cap, which leaves room for a test's noise

_OFF_THE_GRID = 1e-3  # of a step, which allows for targets that were rounded to float32
_MOST_STEPS = 10**6  # on a finer grid, no probability depends on a step
_LEAST_MASS = 0.05  # scattering a smaller one moves the mean probability by less than 0.03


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

    def losses(self, held_out: SortedScores, quantiles_at: Callable[[Floats], Floats]) -> tuple:
        """Return what ranks a candidate: how far it misses a mass, and then its pinball loss.

        ``held_out`` is the result of ``sorted``, and ``quantiles_at`` turns scores into targets.
        """

        def at(levels: Floats) -> Floats:
            n_rows = self.n_rows / held_out.design_effect
            return quantiles_at(scores_at(levels, held_out.scores, held_out.shares, n_rows))

        miss = 0.0 if np.isnan(self._masses).all() else self._miss_of_masses(at(EVEN_LEVELS))
        return max(miss, _MASS_WITHIN), self.pinball_loss(at(_LEVELS))

    @cached_property
    def _masses(self) -> Floats:
        """None count on a grid as coarse as the errors, where rounding gathers them again."""
        is_coarse = grid_of(self.y)[1] > self.shares @ np.abs(self.y - self.predictions) / 4
        return np.where(is_coarse, np.nan, masses_of(self.y[:, None])[0])

    def _miss_of_masses(self, quantiles: Floats) -> float:
        """Errors that are added to a prediction scatter the rows at a floor to both sides of it."""
        lowest, highest = self._masses + np.array([0.5, -0.5]) * grid_of(self.y)[1]
        y = self.y[:, None]
        below = (quantiles <= lowest).mean(axis=1) - (y <= lowest)[:, 0]
        above = (quantiles >= highest).mean(axis=1) - (y >= highest)[:, 0]
        return float(max(abs(self.shares @ below), abs(self.shares @ above)))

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


def floors_of(
    sides: Floats, errors: Floats, shares: Floats, by_size: bool, floor: float = Widths.floor
) -> Floats:
    """Keep a row on which the members happen to agree from getting no width.

    ``sides`` is (rows, 2). If widths go ``by_size``, their mean would swamp the small rows.
    """
    typical = shares @ sides
    error = shares @ np.abs(errors)
    if by_size and (are_real := (sides > ROUNDING * error).all(axis=1)).any():
        typical = np.quantile(sides[are_real], _SMALL_ROWS, axis=0)
    # Members that always agree tell nothing, and every row then gets the same width.
    floors = np.where(typical > ROUNDING * error, floor * typical, error)
    return np.where(floors > 0, floors, 1.0)  # without any error, every score is 0 in any unit


def grid_of(y: Floats) -> tuple[float, float]:
    """Return the least target and the step, if some repeat and all lie at even steps."""
    values = np.unique(y).astype(np.float64)
    if not 1 < len(values) < len(y):
        return 0.0, 0.0
    with np.errstate(over="ignore"):
        offsets = values - values[0]
        for step in (np.diff(values).min(), 1.0):
            steps = offsets / step
            is_coarse = 0.5 < steps[-1] < _MOST_STEPS
            if is_coarse and np.abs(steps - np.round(steps)).max() < _OFF_THE_GRID:
                return values[0], offsets[-1] / np.round(steps[-1])
    return 0.0, 0.0


def masses_of(y: Floats) -> Floats:
    """Return (n_outputs, 2): the least and the greatest target if many rows have it, else NaN."""
    ends = np.array([y.min(axis=0), y.max(axis=0)], dtype=np.float64)
    return np.where((y[:, None] == ends).mean(axis=0) >= _LEAST_MASS, ends, np.nan).T
