"""Quantiles and standard deviations of a new target, calibrated on held-out rows.

A row's score is its distance from the members' mean, in units of their spread on that side. A new
row's quantile is the held-out quantile of that score, in the new row's units.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from .._members import Members, is_tree
from .._utils import Floats, warn
from ._choice import Choice
from ._held_out import HeldOut
from ._judge import effective_rows
from ._splits import group_codes
from ._spread import member_spread
from ._training_set import FEWEST_ROWS, TrainingSet

_FLOOR = 0.2
_STD_FLOORS = (0, 0.25, 0.5, 1, 2, 4, 8)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Calibration:
    """The held-out scores, and what turns them into targets. Arrays have a row for each output."""

    scores: Floats  # sorted
    shares: Floats  # the weight of each score
    n_rows: float  # as many equally weighted rows would be as informative
    design_effects: Floats  # by how much less they tell, as rows of one group are alike
    floors: Floats  # added to the spread below and above
    limits: Floats  # of the targets
    std_floors: Floats
    std_factors: Floats
    predictor: list  # the alpha and the pooling whose errors gave std_factors
    rests_on_copies: bool  # of the held-out rows, which the members were trained on

    def scores_at(self, levels: Floats) -> Floats:
        """Give shape (outputs, levels), with ranks rounded outwards as in conformal prediction."""
        result, inflations = [], 1 + self.design_effects / self.n_rows
        for scores, shares, inflation in zip(self.scores, self.shares, inflations, strict=True):
            upper = _first_to_reach(scores, shares, levels * inflation)
            lower = _first_to_reach(scores[::-1], shares[::-1], (1 - levels) * inflation)
            result.append(
                np.select([levels > 0.5, levels < 0.5], [upper, lower], (lower + upper) / 2)
            )
        return np.array(result)

    def warn_if_copied(self, asked: str) -> None:
        if self.rests_on_copies:
            warn(
                f"{asked} is too confident: many training rows are copies of others, so the "
                "out-of-bag rows that calibrated it had been seen. Fit with alpha='auto', which "
                "holds copies out together, or drop the copies."
            )

    def warn_if_extreme(self, levels: Floats, asked: str) -> None:
        tail = max(float(np.minimum(levels, 1 - levels).min()), 1e-300)
        needed = (1 / tail - 1) * (1 - _ROUNDING)
        if self.n_rows < needed:
            count = f"{math.ceil(needed):,}" if needed < 1e15 else f"{needed:.0e}"
            warn(
                f"{asked} needs {count} held-out rows, and this model was calibrated on "
                f"{self.n_rows:,.0f}. It gets the most extreme of them, and may cover less."
            )

    def quantiles(self, scores: Floats, members: Floats) -> Floats:
        """Give shape (rows, outputs, levels) for the result of ``scores_at``."""
        spread = member_spread(members)
        widths = spread[..., 1:] + self.floors
        with np.errstate(invalid="ignore"):
            reach = scores * np.where(scores > 0, widths[..., 1:], widths[..., :1])
        return spread[..., :1] + reach

    def clipped(self, quantiles: Floats) -> Floats:
        return np.clip(quantiles, self.limits[:, :1], self.limits[:, 1:])

    def std(self, members: Floats) -> Floats:
        widths = (member_spread(members)[..., 1:] + self.floors).sum(axis=2)
        return self.std_factors * np.hypot(widths, self.std_floors)


def _first_to_reach(scores: Floats, shares: Floats, wanted: Floats) -> Floats:
    ranks = np.searchsorted(np.cumsum(shares), wanted - _ROUNDING)
    return scores[np.minimum(ranks, len(scores) - 1)]


def calibrate(
    held_out: HeldOut, choice: Choice, members: Members, rests_on_copies: bool
) -> Calibration | None:
    """Give None if no held-out row has a prediction."""
    data = held_out.data
    if (data.weights < 0).any():
        return None
    spread, (predictions,) = (
        held_out.spread(choice.pooling),
        held_out.predictions(choice.pooling, [choice.alpha]),
    )
    usable = np.isfinite(spread).all(axis=(1, 2)) & np.isfinite(predictions).all(axis=1)
    if np.sum(usable & held_out.informative) >= FEWEST_ROWS:
        usable &= held_out.informative
    if not usable.any():
        return None
    rows, spread, targets = held_out.rows[usable], spread[usable], data.y.reshape(len(data.y), -1)
    y, weights = targets[rows], data.weights[rows]
    shares = weights / weights.sum()

    errors = y - spread[..., 0]
    floors = _floors(spread[..., 1:], errors, shares)
    widths = spread[..., 1:] + floors
    scores = (errors / np.where(errors > 0, widths[..., 1], widths[..., 0])).T
    order = np.argsort(scores, axis=1)
    std_floors, std_factors = _fit_std(y - predictions[usable], widths.sum(axis=2), shares)
    return Calibration(
        scores=np.take_along_axis(scores, order, axis=1),
        shares=shares[order],
        n_rows=effective_rows(np.bincount(rows, shares)),
        design_effects=_design_effects(scores, shares, rows, data),
        floors=floors,
        limits=_limits(targets[data.weights > 0], members),
        std_floors=std_floors,
        std_factors=std_factors,
        predictor=[choice.alpha, *choice.pooling],
        rests_on_copies=rests_on_copies,
    )


def _design_effects(scores: Floats, shares: Floats, rows: NDArray, data: TrainingSet) -> Floats:
    """Give the variance of the scores' mean rank with groups as the units, over that with rows."""
    if data.groups is None:
        return np.ones(len(scores))
    ranks = rankdata(scores, axis=1)
    deviations = (ranks - (ranks @ shares)[:, None]) * shares
    by_group, by_row = (
        np.array([np.square(np.bincount(units, own)).sum() for own in deviations])
        for units in (group_codes(data.groups, len(data.y))[rows], rows)
    )
    return np.maximum(1, by_group / np.where(by_row > 0, by_row, 1))


def _floors(sides: Floats, errors: Floats, shares: Floats) -> Floats:
    """Keep a row on which the members happen to agree from getting no width."""
    typical, error = np.tensordot(shares, sides, 1), (shares @ np.abs(errors))[:, None]
    # Members that always agree tell nothing, and every row then gets the same width.
    floors = np.where(typical > _ROUNDING * error, _FLOOR * typical, error)
    return np.where(floors > 0, floors, 1.0)  # without any error, every score is 0 in any unit


def _fit_std(errors: Floats, widths: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Fit std = factor * hypot(width, floor) to the errors, by the normal likelihood.

    Where the width says little about the error, a high floor keeps the std from varying by chance.
    """
    floors = np.multiply.outer(_STD_FLOORS, shares @ widths)
    scales = np.hypot(widths, floors[:, None])
    factors = np.sqrt(shares @ np.square(errors / scales))
    with np.errstate(divide="ignore"):
        best = np.argmin(np.log(factors) + shares @ np.log(scales), axis=0)
    outputs = np.arange(len(best))
    return floors[best, outputs], factors[best, outputs]


def _limits(y: Floats, members: Members) -> Floats:
    """Give trees their targets' range; their values stand in for targets that are not at hand."""
    trees = members.ensemble.estimators_
    if not all(map(is_tree, trees)):
        return np.tile([-np.inf, np.inf], (y.shape[1], 1))
    tables = [y, *(tree.tree_.value.reshape(-1, y.shape[1]) for tree in trees)]
    low = np.min([table.min(axis=0) for table in tables], axis=0)
    high = np.max([table.max(axis=0) for table in tables], axis=0)
    # A tree's mean of equal targets can round past them.
    ends = np.column_stack([y.min(axis=0), y.max(axis=0)])
    limits = np.column_stack([low, high])
    return np.where(np.isclose(limits, ends, rtol=_ROUNDING, atol=0), ends, limits)
