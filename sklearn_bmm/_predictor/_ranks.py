"""A target's place among a row's sorted members, and the way back from a place to a target.

A score runs from 0 at the least member to 1 at the greatest, and goes on beyond them in units of
the distance from the middle to that end. So every level has a quantile, and they never cross.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats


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
