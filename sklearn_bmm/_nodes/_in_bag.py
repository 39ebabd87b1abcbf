"""The training rows in a batch of trees, and the statistics of their targets by node."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._utils import Floats, compiled_kernels
from ._layout import Nodes

_ENTRIES_AT_ONCE = 2**18
# Shares of a node's weight that differ by less than this are equal but for rounding.
_TIE = 1e-9


@dataclass(frozen=True)
class InBag:
    """An entry for each tree and each row that it saw: the row, its leaf and its weight.

    Those of tree t start at ``firsts[t]``.
    """

    nodes: Nodes
    firsts: NDArray
    rows: NDArray
    leaves: NDArray
    weights: Floats

    @cached_property
    def runs(self) -> tuple[NDArray, ...]:
        """Give an order of the entries in which every node is a run, its starts and lengths."""
        position = self.nodes.rows_to_the_left()
        own, ends = position[self.leaves], position + self.nodes.sizes
        before = np.r_[0, np.cumsum(np.bincount(own, minlength=ends.max()))]
        found = np.argsort(own), before[position], before[ends] - before[position]
        return tuple(array.astype(np.int32) for array in found)

    def quantile_rows(self, targets: Floats, levels: Floats) -> NDArray:
        """Give the rows, (2, nodes), at which a node reaches its tree's level, and passes it.

        A node without rows gets -1.
        """
        found = np.full((2, len(self.nodes)), -1, dtype=np.int32)
        if kernels := compiled_kernels(__package__):
            entries = self.firsts, self.rows, self.leaves, self.weights
            tree = self.nodes.starts, self.nodes.parents
            if kernels.quantile_rows(*tree, *entries, np.argsort(targets), levels, _TIE, found):
                return found
        order, starts, lengths = self.runs
        rows, weights = self.rows[order], self.weights[order]
        by_target = np.argsort(targets[rows])
        ranks = np.empty_like(by_target)
        ranks[by_target] = np.arange(len(rows))
        levels = np.repeat(levels, np.diff(self.nodes.starts))
        for nodes in batches_of_runs(lengths):
            entries = by_target[_sorted_runs(ranks, starts[nodes], lengths[nodes])]
            found[:, nodes] = rows[
                entries[_crossings(weights[entries], lengths[nodes], levels[nodes])]
            ]
        return found

    def averaging(self, nodes: NDArray, n_rows: int) -> csr_array:
        """Give the matrix that takes values by training row to their means in these nodes."""
        order, starts, lengths = self.runs
        if not lengths[nodes].all():
            nodes = self.nodes.deepest(lengths > 0)[nodes]
        entries, ends = order[spelled_out(starts[nodes], lengths[nodes])], np.cumsum(lengths[nodes])
        weights = self.weights[entries]
        weights /= np.repeat(np.add.reduceat(weights, ends - lengths[nodes]), lengths[nodes])
        return csr_array((weights, self.rows[entries], np.r_[0, ends]), shape=(len(nodes), n_rows))

    def totals(self, weights: Floats) -> Floats:
        """Add up a number for each entry in every node."""
        totals = np.bincount(self.leaves, weights, minlength=len(self.nodes)).astype(np.float64)
        for splits in reversed(self.nodes.splits_by_depth):
            left, right = self.nodes.children.take(splits, axis=0).T
            totals[splits] = totals[left] + totals[right]
        return totals

    def means(self, y: Floats) -> Floats:
        """Give (nodes, outputs), NaN for a node without rows."""
        sums = np.column_stack([self.totals(self.weights * own[self.rows]) for own in y.T])
        with np.errstate(invalid="ignore"):
            return sums / self.totals(self.weights)[:, None]

    def quantiles(self, y: Floats, levels: Floats) -> Floats:
        """Give (nodes, outputs) at each tree's level. A node without rows repeats the one above."""
        return np.column_stack([own[self._reaching(own, levels)] for own in y.T])

    def _reaching(self, targets: Floats, levels: Floats) -> NDArray:
        rows = self.quantile_rows(targets, levels)[0]
        return rows if rows.min() >= 0 else rows[self.nodes.deepest(rows >= 0)]

    def medians(self, y: Floats) -> Floats:
        """Give (nodes, outputs), NaN for a node without rows."""
        half, columns = np.full(len(self.nodes.trees), 0.5), []
        for targets in y.T:
            lower, upper = np.r_[targets, np.nan][self.quantile_rows(targets, half)]
            columns.append(lower / 2 + upper / 2)
        return np.column_stack(columns)


def batches_of_runs(lengths: NDArray) -> list[NDArray]:
    """Group the runs that hold rows, so that memory does not grow with rows times depth."""
    runs = np.flatnonzero(lengths)
    batch = np.cumsum(lengths[runs]) // _ENTRIES_AT_ONCE
    return np.split(runs, np.flatnonzero(np.diff(batch)) + 1) if len(runs) else []


def spelled_out(starts: NDArray, lengths: NDArray) -> NDArray:
    """Give the positions in the runs, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def _sorted_runs(ranks: NDArray, starts: NDArray, lengths: NDArray) -> NDArray:
    """Lay the runs of ``ranks`` end to end, each sorted."""
    dtype = np.int32 if len(starts) * len(ranks) < 2**31 else np.int64  # half the time to sort
    keys = np.repeat(np.arange(len(starts), dtype=dtype) * len(ranks), lengths)
    return np.sort(ranks[spelled_out(starts, lengths)].astype(dtype) + keys) - keys


def _crossings(weights: Floats, lengths: NDArray, levels: Floats) -> NDArray:
    """Find where each run's cumulative weight reaches its level, and where it passes it."""
    firsts = np.cumsum(lengths) - lengths
    # As shares, so that a light node is not lost in the rounding of the heavy ones before it.
    shares = weights / np.repeat(np.add.reduceat(weights, firsts), lengths)
    cumulative = np.cumsum(shares)
    wanted = cumulative[firsts] - shares[firsts] + levels
    return np.searchsorted(cumulative, [wanted - _TIE, wanted + _TIE])
