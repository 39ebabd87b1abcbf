"""What the trees that missed a row say of it, and of the rows that share its leaves."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._held_out import UnseenRows
from .._members import Answer, Answers, members_of
from .._utils import Floats


def unseen_rows(forest: Any, X: Any, trained_on: NDArray) -> UnseenRows:
    """Give all rows of X to scikit-learn's ``forest``, which was grown on the marked ones."""
    members = members_of(forest, forest.n_outputs_, "BMMInlierRegressor")
    rows = UnseenRows.beside(members, X, trained_on)
    assert rows.bits is not None
    # Once in millions, no tree has missed a row. All of them then answer for it.
    never_missed = ~np.bitwise_or.reduce(rows.bits, axis=0)
    return replace(rows, bits=rows.bits | never_missed)


def among_neighbours(rows: UnseenRows, values: Floats, level: float) -> Floats:
    """Return that quantile of ``values`` in each row's leaf, as the median over the trees.

    ``values`` and the result have shape (n_rows, n_outputs).
    """
    trees = rows.members.ensemble.estimators_
    each_leaves = rows.members.each_leaves(rows.table)
    answers = []
    for tree, leaves, in_bag in zip(trees, each_leaves, ~rows.missed(slice(None)), strict=True):
        leaves = leaves[in_bag]
        sizes = np.bincount(leaves, minlength=tree.tree_.node_count)
        # Once sorted by leaf and then by value, each leaf's rows are one run.
        places = np.cumsum(sizes) - sizes + (level * sizes).astype(int)
        in_order = [column[np.lexsort((column, leaves))] for column in values[in_bag].T]
        table = np.column_stack([column.take(places, mode="clip") for column in in_order])
        answers.append(Answer(np.arange(len(table), dtype=np.int32), table))
    return rows.quantiles([0.5], Answers(answers))[0]
