"""A tree's answer: the one form that the walks, the held-out rows and the export all read."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats


class Answer(NamedTuple):
    """What a tree predicts under a pooling: a row that reaches node v gets ``table[nodes[v]]``.

    Without a table, the tree's own values are read at each call, so that edits show. No node with
    fewer than ``fewest_rows`` training rows changes the answer, so a walk may stop at the first
    such.
    """

    nodes: NDArray
    table: Floats | None
    fewest_rows: int = 0

    def table_of(self, tree: Any) -> Floats:
        """Return the table, of shape (n_nodes, n_outputs), given its ``tree_``."""
        table = tree.value if self.table is None else self.table
        return table.reshape(len(table), -1)

    def at(self, tree: Any, leaves: NDArray) -> Floats:
        """Return the values for rows that reach these leaves, of shape (n_rows, n_outputs)."""
        return self.table_of(tree).take(self.nodes.take(leaves), axis=0)


class Answers(list[Answer]):
    """A model's answers, never edited, with what the compiled walk needs of them at each call."""

    def __reduce__(self) -> tuple:
        return Answers, (list(self),)  # a copy has other addresses

    @cached_property
    def tables(self) -> list:
        return [] if self[0].table is None else [answer.table for answer in self]

    @cached_property
    def fewest_rows(self) -> NDArray:
        return np.array([answer.fewest_rows for answer in self], dtype=np.intp)

    @cached_property
    def addresses(self) -> NDArray:
        """The ``id`` of each table, if there are any, and then of each array of ``nodes``."""
        return np.array([*map(id, self.tables), *(id(answer.nodes) for answer in self)], np.intp)
