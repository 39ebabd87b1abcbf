"""A target's place among a row's sorted members, and the way back from a place to a target.

A score runs from 0 at the least member to 1 at the greatest, and goes on beyond them in units of
the distance from the middle to that end. So every level has a quantile, and they never cross.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats


class SortedMembers(NamedTuple):
    """Each row's sorted ``members``, of which ``counts`` are real, and the rest padding.

    The scores 0 and 1 lie ``margin`` places inside the ends.
    """

    members: Floats
    counts: NDArray
    margin: float = 0.0

    def landmarks(self) -> Floats:
        """Give (rows, 3): the lower end, the middle and the upper end."""
        return self._inside(np.array([0, 0.5, 1]))

    def values(self, scores: Floats, floors: Floats) -> Floats:
        """Give (rows, scores)."""
        inside = self._inside(np.clip(scores, 0, 1))
        if not ((scores < 0) | (scores > 1)).any():
            return inside
        below, above = (np.diff(self.landmarks()) + floors).T[..., None]
        return inside + np.minimum(scores, 0) * below + np.maximum(scores - 1, 0) * above

    def scores(self, y: Floats, floors: Floats, uniforms: Floats) -> Floats:
        """Invert ``values``. ``uniforms`` place a target among the members that equal it."""
        rows, last = np.arange(len(y)), self.counts - 1
        below, through = (
            (op(self.members, y[:, None])).sum(axis=1) for op in (np.less, np.less_equal)
        )
        low, high = (self.members[rows, np.clip(place, 0, last)] for place in (below - 1, below))
        between = below - 1 + (y - low) / np.where(high > low, high - low, 1)
        places = np.where(through > below, below + uniforms * (through - below - 1), between)
        widths = np.diff(self.landmarks()) + floors
        scores = np.where(through == 0, (y - high) / widths[:, 0], places / last)
        return np.where(below > last, 1 + (y - low) / widths[:, 1], scores)

    def _inside(self, scores: Floats) -> Floats:
        last = self.counts[:, None] - 1
        places = self.margin + scores * (last - 2 * self.margin)
        lower = np.minimum(places.astype(np.intp), last - 1)
        rows = np.arange(len(self.members))[:, None]
        low, high = self.members[rows, lower], self.members[rows, lower + 1]
        return np.minimum(low + (places - lower) * (high - low), high)


def margin_for(n_members: int, n_unseen: float) -> float:
    """The least of k members stands for the level 1 / (k + 1). Give its place among all n."""
    return max(0.0, (n_members + 1) / (n_unseen + 1) - 1)
