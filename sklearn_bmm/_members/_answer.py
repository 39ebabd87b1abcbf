"""A tree's answer: the one form that the walks, the held-out rows and the export all read."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from .._utils import Floats


class Answer(NamedTuple):
    """A row that reaches node v gets ``table[nodes[v]]``.

    Without a table it is the tree's own, read at each call so that edits show. No node with fewer
    than ``fewest_rows`` training rows changes the answer, so a walk may stop at the first such.
    """

    nodes: NDArray
    table: Floats | None
    fewest_rows: int = 0

    def table_of(self, tree: Any) -> Floats:
        table = tree.value if self.table is None else self.table
        return table.reshape(len(table), -1)

    def at(self, tree: Any, leaves: NDArray) -> Floats:
        return self.table_of(tree).take(self.nodes.take(leaves), axis=0)
