"""What a model keeps of its held-out rows, and how that turns members into quantiles and a std."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils import Floats, warn
from ._ranks import SortedMembers
from ._spread import member_spread

ROUNDING = 1e-9  # shares and sums that differ by less are equal but for the order of their terms
# What an output's quantiles come from: the spread of the members, or the trees' own quantiles of
# the targets, of the same less the trend, or of the out-of-bag errors of a centre.
SPREAD, TARGETS, DETRENDED, ERRORS = "spread", "targets", "detrended", "errors"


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
    std_by_size: list[bool]  # whether that floor is a share of the members' mean
    std_factors: Floats
    predictor: list  # the alpha and the pooling whose errors gave std_factors
    rests_on_copies: bool  # of the held-out rows, which the members were trained on
    # None if every output goes by the spread. Else the "bases" and "floors" by output, the "margin"
    # of the ranks, the alpha and pooling of the errors' "centre", and the trees' packed "answers".
    trees: dict[str, Any] | None
    # Both (n_outputs, 2), and None in a model stored before version 0.6. The least target and the
    # step, where targets are evenly spaced, or else zeros. The least and the greatest target, each
    # if many rows have it, or else NaN.
    grids: Floats | None = None
    masses: Floats | None = None

    @property
    def has_masses(self) -> bool:
        return self.masses is not None and not np.isnan(self.masses).all()

    @property
    def bases(self) -> list[str]:
        return self.trees["bases"] if self.trees else [SPREAD] * len(self.scores)

    def scores_at(self, levels: Floats) -> Floats:
        """Return the score that each level needs, of shape (n_outputs, n_levels)."""
        each = zip(self.scores, self.shares, self.n_rows / self.design_effects, strict=True)
        return np.array([scores_at(levels, *output) for output in each])

    def warn_if_copied(self, asked: str) -> None:
        if self.rests_on_copies:
            warn(
                f"{asked} is too confident: many training rows are copies of others, so the "
                "out-of-bag rows that calibrated it had been seen. Fit with alpha='auto', which "
                "holds copies out together, or drop the copies."
            )

    def warn_if_extreme(self, levels: Floats, asked: str | None) -> None:
        """A tail of probability p needs 1 / p - 1 held-out rows."""
        asked = asked or f"The quantile {levels[np.argmax(np.abs(levels - 0.5))]}"
        tail = max(float(np.minimum(levels, 1 - levels).min()), 1e-300)
        needed = (1 / tail - 1) * (1 - ROUNDING)
        if self.n_rows < needed:
            count = f"{math.ceil(needed):,}" if needed < 1e15 else f"{needed:.0e}"
            warn(
                f"{asked} needs {count} held-out rows, and this model was calibrated on "
                f"{self.n_rows:,.0f}. It gets the most extreme of them, and may cover less."
            )

    def from_spread(self, scores: Floats, members: Floats) -> Floats:
        """Turn ``scores_at`` and the members into quantiles, of shape (n_rows, n_outputs,
        n_levels).
        """
        return stretched(scores, member_spread(members), self.floors)

    def from_ranks(self, scores: Floats, members: Floats) -> Floats:
        """Do the same for members that are the trees' quantiles."""
        assert self.trees is not None
        members = np.array(members, order="C")
        members.sort(axis=2)
        counts = np.array([members.shape[2]])
        by_output = []
        for output, floors in enumerate(self.trees["floors"]):
            ranked = SortedMembers(members[:, output], counts, self.trees["margin"])
            by_output.append(ranked.values(scores[output], floors))
        return np.stack(by_output, axis=1)

    def std(self, members: Floats) -> Floats:
        """Reduce the unpooled members, (n_rows, n_outputs, n_members), to (n_rows, n_outputs)."""
        widths, sizes = widths_and_sizes(member_spread(members), self.floors, self.std_by_size)
        return self.std_factors * np.hypot(widths, self.std_floors * sizes)


def widths_and_sizes(spread: Floats, floors: Floats, by_size: list[bool]) -> tuple[Floats, Floats]:
    """Give the two parts of a std, as (rows, outputs)."""
    return (spread[..., 1:] + floors).sum(axis=2), np.where(by_size, np.abs(spread[..., 0]), 1)


def stretched(scores: Floats, spread: Floats, floors: Floats) -> Floats:
    """A score is a distance from the members' mean, in units of their spread on that side."""
    widths = spread[..., 1:] + floors
    with np.errstate(invalid="ignore"):
        return spread[..., :1] + scores * np.where(scores > 0, widths[..., 1:], widths[..., :1])


def scores_at(levels: Floats, scores: Floats, shares: Floats, n_rows: float) -> Floats:
    """Round the ranks among the sorted scores outwards, as in conformal prediction."""
    inflation = 1 + 1 / n_rows
    upper = _first_to_reach(scores, shares, levels * inflation)
    lower = _first_to_reach(scores[::-1], shares[::-1], (1 - levels) * inflation)
    return np.where(levels > 0.5, upper, np.where(levels < 0.5, lower, (lower + upper) / 2))


def _first_to_reach(scores: Floats, shares: Floats, wanted: Floats) -> Floats:
    """Return the first score at which the cumulative share reaches each wanted one, or the last."""
    ranks = np.searchsorted(np.cumsum(shares), wanted - ROUNDING)
    return scores[np.minimum(ranks, len(scores) - 1)]
