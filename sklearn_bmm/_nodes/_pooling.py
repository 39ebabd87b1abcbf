"""Which node on a row's path answers, with no tree grown again."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._layout import Nodes
from ._moments import node_moments

BALANCED = "balanced_mean"

_FEWEST_THAT_STAND_OUT = 3
_STANDARD_ERRORS_TO_STAND_OUT = 4


class Pooling(NamedTuple):
    """The fewest training rows that a tree answers for, what it gives of their targets, and
    whether a smaller node answers if it stands out."""

    size: int = 1
    statistic: str = "mean"
    keep_distinct: bool = False

    @property
    def is_plain(self) -> bool:
        return self.size == 1 and self.statistic != "median"

    @property
    def can_lose_what_stands_out(self) -> bool:
        return self.size > _FEWEST_THAT_STAND_OUT

    def unpooled(self, has_trend: bool) -> "Pooling":
        """Give the leaves' means. Around a trend, only the model's own statistic has a table."""
        return Pooling(1, "median" if has_trend and self.statistic == "median" else "mean")

    def keeping_distinct(self) -> "Pooling":
        return Pooling(self.size, self.statistic, True)


PLAIN = Pooling()


def large_enough(nodes: Nodes, size: int) -> NDArray:
    return nodes.sizes >= min(size, 2**31 - 1)


def large_or_distinct(nodes: Nodes, size: int) -> NDArray:
    """Also mark each small node whose mean is far from that of the node which answers so far."""
    marked = large_enough(nodes, size)
    marked[nodes.starts[:-1]] = True
    is_open = ~marked & (nodes.sizes >= _FEWEST_THAT_STAND_OUT)
    means, variances = node_moments(nodes)
    tried = np.flatnonzero(is_open & marked[nodes.parents])
    above = nodes.parents[tried]
    while len(tried):
        # With the node's own variance, one wild target cannot make it stand out.
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = np.square(means[tried] - means[above]) * nodes.sizes[tried, None]
            noise = _STANDARD_ERRORS_TO_STAND_OUT**2 * (variances[tried] + variances[above])
        marked[tried] = stands_out = (gaps > noise).any(axis=1)
        above = np.repeat(np.where(stands_out, tried, above), 2)
        tried = nodes.children[tried].ravel()
        goes_on = (tried >= 0) & is_open[tried]
        above, tried = above[goes_on], tried[goes_on]
    return marked
