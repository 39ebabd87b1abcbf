"""Which node on a row's path answers, with no tree grown again."""

from typing import NamedTuple

from numpy.typing import NDArray

from ._nodes import Nodes

STATISTICS = ("mean", "median")


class Pooling(NamedTuple):
    """The fewest training rows that a tree answers for, and what it gives of their targets."""

    size: int = 1
    statistic: str = "mean"


PLAIN = Pooling()


def takes_over(nodes: Nodes, size: int) -> NDArray:
    """Mark the nodes that answer in place of those above them."""
    return nodes.sizes >= min(size, 2**31 - 1)
