"""What a model keeps of its held-out rows, and how that turns members into quantiles and a std.

Among sorted members, a score runs from 0 at the least member to 1 at the greatest, and goes on
beyond them in units of the distance from the middle to that end. So every level has a quantile, and
they never cross.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._trees import PackedQuantiles
from .._utils import Floats, batches, warn
from ._segments import Segments

ROUNDING = 1e-9  # shares and sums that differ by less are equal but for the order of their terms
# What an output's quantiles come from: the spread of the members, or the trees' own quantiles of
# the targets, of the same less the trend, or of the out-of-bag errors of a centre.
SPREAD, TARGETS, DETRENDED, ERRORS = "spread", "targets", "detrended", "errors"

_VALUES_AT_ONCE = 2**15  # 256 KiB, which stays in the processor's cache over the several passes


@record("tree quantiles")
class TreeQuantiles(NamedTuple):
    """What a forest needs to take quantiles from its trees' own."""

    bases: list[str]  # by output
    floors: Floats
    margin: float  # as in ``SortedMembers``
    centre: Any  # the alpha and the pooling from which errors are measured, as a list
    answers: PackedQuantiles | None  # None where pruned trees hold them


@record("calibration")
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
    # These three are (n_outputs, 2). The least target and the step, where targets are evenly
    # spaced, or else zeros.
    grids: Floats
    masses: Floats  # the least and the greatest target, each if many rows have it, or else NaN
    mass_cuts: Floats  # a prediction plus an error that lies beyond these belongs to the masses
    # The rest are a forest's own.
    calibrated_for: list  # the alpha and the pooling whose errors gave std_factors
    rests_on_copies: bool = False  # of the held-out rows, which the members were trained on
    trees: TreeQuantiles | None = None  # None if every output goes by the spread
    segments: Segments | None = None  # which any model may have

    @property
    def has_masses(self) -> bool:
        return not np.isnan(self.masses).all()

    @property
    def bases(self) -> list[str]:
        return self.trees.bases if self.trees else [SPREAD] * len(self.scores)

    def scores_at(self, levels: Floats) -> Floats:
        """Return the score that each level needs, of shape (n_outputs, n_levels)."""
        each = zip(self.scores, self.shares, self.n_rows / self.design_effects, strict=True)
        return np.array([scores_at(levels, *output) for output in each])

    def errors_at(self, levels: Floats, widths: Any) -> Any:
        """Return the errors at these levels, for widths of shape (n_rows, n_outputs, 1)."""
        scores = self.scores_at(levels)
        return scores * (widths + np.where(scores > 0, self.floors[:, 1:], self.floors[:, :1]))

    def by_segment(
        self, quantiles_at: Callable[[Floats], Any], levels: Floats, cells_of: Callable
    ) -> Any:
        """Give the quantiles, before any clipping. ``cells_of`` gives the rows' features."""
        if self.segments is None:
            return quantiles_at(levels)
        return self.segments.stretched(quantiles_at, levels, cells_of(self.segments.features))

    def segment_factors(self, cells_of: Callable) -> Any:
        return self.segments.factors(cells_of(self.segments.features)) if self.segments else 1.0

    def warn_if_duplicated(self, asked: str) -> None:
        if self.rests_on_copies:
            warn(
                f"{asked} is too confident: many training rows are copies of others, so the "
                "out-of-bag rows that calibrated it had been seen. Call fit again, which now "
                "holds copies out together."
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
        for output, floors in enumerate(self.trees.floors):
            ranked = SortedMembers(members[:, output], counts, self.trees.margin)
            by_output.append(ranked.values(scores[output], floors))
        return np.stack(by_output, axis=1)

    def std(self, members: Floats) -> Floats:
        """Reduce the unpooled members, (n_rows, n_outputs, n_members), to (n_rows, n_outputs)."""
        return self.std_from_spread(member_spread(members))

    def std_from_spread(self, spread: Floats) -> Floats:
        widths, sizes = widths_and_sizes(spread, self.floors, self.std_by_size)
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


def member_spread(members: Floats) -> Floats:
    """Reduce (rows, outputs, members) to (rows, outputs, 3).

    The three are the mean, and the root-mean-square deviations below it and above it.
    """
    rows = members.reshape(-1, members.shape[2])
    spread = np.empty((len(rows), 3))
    for block in batches(len(rows), _VALUES_AT_ONCE // rows.shape[1]):
        spread[block] = _spread_of_rows(rows[block])
    return spread.reshape(*members.shape[:2], 3)


def _spread_of_rows(rows: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        # From the first member, so that members which agree have no spread, not even by rounding.
        # In one layout, so that sums round the same in any batch.
        deviations = np.subtract(rows, rows[:, :1], order="C")
        shift = deviations.mean(axis=1)
        deviations -= shift[:, None]
        below = _root_mean_square(np.minimum(deviations, 0))
        above = _root_mean_square(np.maximum(deviations, 0, out=deviations))
        return np.column_stack([rows[:, 0] + shift, below, above])


def _root_mean_square(rows: Floats) -> Floats:
    norms = np.sqrt(np.einsum("rn,rn->r", rows, rows))
    extreme = (norms > 1e150) | (norms < 1e-150)  # squares overflow or vanish; hypot is slow
    if extreme.any() and rows[extreme].any():
        norms[extreme] = np.hypot.reduce(rows[extreme], axis=1)
    return norms / np.sqrt(rows.shape[1])


class SortedMembers(NamedTuple):
    """``members`` of shape (n_rows, k), sorted. In each row ``counts`` are real, the rest padding.

    The scores 0 and 1 lie ``margin`` places inside the ends.
    """

    members: Floats
    counts: NDArray
    margin: float = 0.0

    def landmarks(self) -> Floats:
        """Give (rows, 3): the lower end, the middle and the upper end."""
        return self._inside(np.array([0, 0.5, 1]))

    def values(self, scores: Floats, floors: Floats) -> Floats:
        """Return the targets that have these scores, of shape (n_rows, n_scores).

        ``floors`` is added to the distances from the middle to the lower end and to the upper.
        """
        inside = self._inside(np.clip(scores, 0, 1))
        if not ((scores < 0) | (scores > 1)).any():
            return inside
        below, above = (np.diff(self.landmarks()) + floors).T[..., None]
        return inside + np.minimum(scores, 0) * below + np.maximum(scores - 1, 0) * above

    def scores(self, y: Floats, floors: Floats, uniforms: Floats) -> Floats:
        """Invert ``values``. ``uniforms`` place a target among the members that equal it."""
        rows = np.arange(len(y))
        last = self.counts - 1
        n_below = (self.members < y[:, None]).sum(axis=1)
        n_equal = (self.members == y[:, None]).sum(axis=1)
        # The members on either side of the target, which are the same one beyond an end.
        low = self.members[rows, np.clip(n_below - 1, 0, last)]
        high = self.members[rows, np.clip(n_below, 0, last)]
        between = n_below - 1 + (y - low) / np.where(high > low, high - low, 1)
        places = np.where(n_equal > 0, n_below + uniforms * (n_equal - 1), between)
        widths = np.diff(self.landmarks()) + floors
        scores = np.where(n_below + n_equal == 0, (y - high) / widths[:, 0], places / last)
        return np.where(n_below > last, 1 + (y - low) / widths[:, 1], scores)

    def _inside(self, scores: Floats) -> Floats:
        """Interpolate the members at scores from 0 to 1, giving shape (n_rows, n_scores)."""
        last = self.counts[:, None] - 1
        places = self.margin + scores * (last - 2 * self.margin)
        lower = np.minimum(places.astype(np.intp), last - 1)
        rows = np.arange(len(self.members))[:, None]
        low = self.members[rows, lower]
        high = self.members[rows, lower + 1]
        return np.minimum(low + (places - lower) * (high - low), high)


def rank_margin(n_members: int, n_unseen: float) -> float:
    """Return the place among all n members that stands for the same level as the least unseen one.

    Held-out rows were scored among only k members, of which the least is at the level 1 / (k + 1).
    """
    return max(0.0, (n_members + 1) / (n_unseen + 1) - 1)
