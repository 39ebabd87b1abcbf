"""Held-out rows that have been sent down the trees once, for every answer that will be tried."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .._members import Answer
from .._utils import Floats, batches
from ._unseen import Groups, UnseenRows

_VALUES_AT_ONCE = 2**21
_VALUES_STACKED = 2**17


class WalkedRows:
    """``leaves[t]`` has the leaf of each row in tree t, and ``missed[t]`` whether it is unseen."""

    def __init__(self, unseen: UnseenRows) -> None:
        self.members, n_rows = unseen.members, len(unseen.positions)
        self.leaves = unseen.leaves()
        self.missed = unseen.missed(slice(None))
        self.counts = self.missed.sum(axis=0)
        width = max(1, self.counts.max()) * self.members.n_outputs
        order = np.argsort(self.counts, kind="stable")[np.sum(self.counts == 0) :]
        self._blocks = [
            _Block(self, order[some]) for some in batches(len(order), _VALUES_AT_ONCE // width)
        ]
        self.answers_at_once = max(1, _VALUES_STACKED // (n_rows * width))
        unseen.progress().advance(n_rows)

    def sorted_members(self, answers: list[Answer]) -> Floats:
        """Give (rows, outputs, k): the unseen trees' answers in order, and then infinities."""
        trees, n_rows = self.members.ensemble.estimators_, len(self.counts)
        result = np.empty((n_rows, self.members.n_outputs, self.counts.max()))
        for rows in batches(n_rows, _VALUES_AT_ONCE // (len(trees) * result.shape[1])):
            each = zip(trees, answers, self.leaves[:, rows], strict=True)
            values = np.array([answer.at(tree.tree_, leaves) for tree, answer, leaves in each])
            values = np.where(self.missed[:, rows, None], values, np.inf).transpose(1, 2, 0).copy()
            values.sort(axis=2)
            result[rows] = values[..., : result.shape[2]]
        return result

    def groups(self, *each_answers: list[Answer]) -> Groups:
        """Several lists of answers follow each other along the axis of the outputs."""
        members, trees = self.members, self.members.ensemble.estimators_
        for block in self._blocks:
            values: NDArray = np.empty((len(each_answers), members.n_outputs, len(block.order)))
            for own, answers in zip(values, each_answers, strict=True):
                by_tree = [
                    members.in_all_outputs(tree, answer.at(tree.tree_, leaves))
                    for tree, answer, leaves in zip(trees, answers, block.leaves, strict=True)
                ]
                np.concatenate(by_tree).T.take(block.order, axis=1, out=own, mode="clip")
            values = values.reshape(-1, len(block.order))
            for places, entries in block.groups:
                yield (
                    places,
                    values[:, entries].reshape(len(values), len(places), -1).swapaxes(0, 1),
                )


class _Block:
    """Rows in the order of their numbers of unseen trees, so that each group is one slice."""

    def __init__(self, rows: WalkedRows, places: NDArray) -> None:
        missed, counts = rows.missed[:, places], rows.counts[places]
        ends = np.cumsum(missed.sum(axis=1))
        self.leaves = np.split(rows.leaves[:, places][missed].astype(np.intp), ends[:-1])
        # From entries by tree to entries by row.
        self.order = (np.cumsum(missed).reshape(missed.shape) - 1).T[missed.T]
        cuts, firsts = np.flatnonzero(np.diff(counts)) + 1, np.r_[0, np.cumsum(counts)]
        self.groups = [
            (places[a:b], slice(firsts[a], firsts[b])) for a, b in pairwise([0, *cuts, len(places)])
        ]
