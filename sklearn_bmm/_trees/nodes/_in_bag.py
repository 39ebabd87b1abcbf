"""The training rows in a batch of trees, and the statistics of their targets by node.

Each method of ``InBag`` takes ``wanted``, the sorted numbers of the nodes to compute for. Most
nodes of a large tree are never asked about.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn import ensemble as ensembles

from ..._utils import BoundedCache, Floats, compiled_kernels
from ..members import Members, is_bag, is_tree, with_only
from ._layout import Nodes

_ENTRIES_AT_ONCE = 2**18  # that NumPy sorts, so that memory does not grow with rows times depth
# Shares of a node's weight that differ by less than this are equal but for rounding.
_TIE = 1e-9

_FORESTS = (
    ensembles.RandomForestRegressor,
    ensembles.RandomForestClassifier,
    ensembles.ExtraTreesRegressor,
    ensembles.ExtraTreesClassifier,
)
_TREES_TO_CHECK = 5  # another way to draw rows is most unlikely to match in all of them
_INDICES_AT_ONCE = 2**20


class RankedValues(NamedTuple):
    """``values`` of shape (n_rows, n_outputs), and their ``ranks`` as (n_outputs, n_rows)."""

    values: Floats
    ranks: NDArray

    @classmethod
    def of(cls, values: Floats) -> "RankedValues":
        """Sort once, for all the trees."""
        ranks = np.empty(values.shape[::-1], dtype=np.int32)
        for column, places in zip(values.T, ranks, strict=True):
            places[np.argsort(column)] = np.arange(len(values))
        return cls(values, ranks)


class InBag(NamedTuple):
    """An *entry* for each tree and each row that it was grown on.

    Attributes
    ----------
    nodes : Nodes
    firsts : ndarray of shape (n_trees + 1,)
        Where each tree's entries start, and then their number.
    rows, leaves, weights : ndarray of shape (n_entries,)
        Each entry's training row, the leaf that it reaches, and its weight in that tree.
    """

    nodes: Nodes
    firsts: NDArray
    rows: NDArray
    leaves: NDArray
    weights: Floats

    def stand_ins(self, wanted: NDArray) -> NDArray:
        """Return each wanted node, or the deepest one above it if it has no rows.

        With NaN, scikit-learn 1.6 can send all of a node's rows elsewhere than it did in ``fit``.
        """
        weights = self._totals(self.weights)
        return wanted if weights[wanted].all() else self.nodes.deepest(weights > 0)[wanted]

    def means(self, y: Floats, wanted: NDArray) -> Floats:
        """Return the weighted means of ``y``, of shape (n_wanted, n_outputs); NaN without rows."""
        sums = [self._totals(self.weights * column[self.rows])[wanted] for column in y.T]
        with np.errstate(invalid="ignore"):
            return np.column_stack(sums) / self._totals(self.weights)[wanted, None]

    def medians(self, y: RankedValues, wanted: NDArray) -> Floats:
        """Return the weighted medians, in the same way."""
        columns = []
        for targets, ranks in zip(y.values.T, y.ranks, strict=True):
            rows = self.quantile_rows(ranks, wanted, np.full(len(wanted), 0.5))
            lower, upper = np.where(rows >= 0, targets[rows], np.nan)
            columns.append(lower / 2 + upper / 2)
        return np.column_stack(columns)

    def quantiles(self, y: RankedValues, wanted: NDArray, tree_levels: Floats) -> Floats:
        """Return the quantile at each tree's level, in the same way."""
        levels = np.repeat(tree_levels, np.diff(np.searchsorted(wanted, self.nodes.starts)))
        columns = []
        for targets, ranks in zip(y.values.T, y.ranks, strict=True):
            rows = self.quantile_rows(ranks, wanted, levels)[0]
            columns.append(np.where(rows >= 0, targets[rows], np.nan))
        return np.column_stack(columns)

    def quantile_rows(self, ranks: NDArray, wanted: NDArray, levels: Floats) -> NDArray:
        """Return the rows at which each node's cumulative weight reaches its level, and passes it.

        ``ranks`` orders the training rows. The shape is (2, n_wanted), with -1 for an empty node.
        """
        if kernels := compiled_kernels(__package__):
            entries = self.firsts, self.rows, self.leaves, self.weights
            wanted = wanted.astype(np.int32)
            return kernels.quantile_rows(self.nodes.parents, *entries, ranks, wanted, levels, _TIE)
        order, starts, lengths = self._runs(wanted)
        by_target = np.argsort(ranks[self.rows[order]])
        entry_ranks = np.empty_like(by_target)
        entry_ranks[by_target] = np.arange(len(order))
        ranked_entries = order[by_target]
        found = np.full((2, len(wanted)), -1, dtype=np.int32)
        for some in _batches_of_runs(lengths):
            in_order = ranked_entries[_sorted_runs(entry_ranks, starts[some], lengths[some])]
            crossings = _crossings(self.weights[in_order], lengths[some], levels[some])
            found[:, some] = self.rows[in_order[crossings]]
        return found

    def averaging(self, wanted: NDArray, n_rows: int) -> tuple[csr_array, csr_array]:
        """Return A and B, such that A @ B takes values by training row to their means by node.

        B adds each row to the deepest wanted node that holds it, and A passes those sums on to the
        wanted nodes above. Their product would have an entry for each row in each of its nodes.
        """
        places = np.full(self.nodes.n_nodes, -1, dtype=np.int32)
        places[wanted] = np.arange(len(wanted))
        places = places[self.nodes.deepest(places >= 0)]
        holders = places[self.leaves]
        is_held = holders >= 0
        entries = self.weights[is_held], (holders[is_held], self.rows[is_held])
        adding = csr_array(entries, shape=(len(wanted), n_rows))

        parents = self.nodes.parents[wanted]
        next_above = np.where(parents == wanted, -1, places[parents])
        uppers = [np.arange(len(wanted))]
        lowers = [uppers[0]]
        while len(uppers[-1]):
            above = next_above[uppers[-1]]
            uppers.append(above[above >= 0])
            lowers.append(lowers[-1][above >= 0])
        upper = np.concatenate(uppers)
        shares = 1 / self._totals(self.weights)[wanted]
        pairs = shares[upper], (upper, np.concatenate(lowers))
        return csr_array(pairs, shape=(len(wanted), len(wanted))), adding

    def _totals(self, values: Floats) -> Floats:
        """Add up a number for each entry in every node."""
        totals = np.bincount(self.leaves, values, minlength=self.nodes.n_nodes)
        totals = totals.astype(np.float64, copy=False)
        if kernels := compiled_kernels(__package__):
            kernels.add_upwards(self.nodes.parents, totals)
            return totals
        for splits, children in reversed(self.nodes.splits_by_depth()):
            totals[splits] = totals[children[:, 0]] + totals[children[:, 1]]
        return totals

    def _runs(self, wanted: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Order the entries so that each node is one run. Return that, the starts and lengths."""
        lefts = self.nodes.rows_to_the_left()
        rights = lefts + self.nodes.sizes
        positions = lefts[self.leaves]
        n_before = np.r_[0, np.cumsum(np.bincount(positions, minlength=rights.max()))]
        starts = n_before[lefts[wanted]]
        return np.argsort(positions), starts, n_before[rights[wanted]] - starts


def _batches_of_runs(lengths: NDArray) -> list[NDArray]:
    """Group the numbers of the runs that are not empty."""
    runs = np.flatnonzero(lengths)
    batch = np.cumsum(lengths[runs]) // _ENTRIES_AT_ONCE
    return np.split(runs, np.flatnonzero(np.diff(batch)) + 1) if len(runs) else []


def _sorted_runs(ranks: NDArray, starts: NDArray, lengths: NDArray) -> NDArray:
    """Lay the runs of ``ranks`` end to end, each sorted. An offset by run lets one sort do all."""
    new_starts = np.cumsum(lengths) - lengths
    positions = np.arange(lengths.sum()) + np.repeat(starts - new_starts, lengths)
    dtype = np.int32 if len(starts) * len(ranks) < 2**31 else np.int64  # half the time to sort
    offsets = np.repeat(np.arange(len(starts), dtype=dtype) * len(ranks), lengths)
    return np.sort(ranks[positions].astype(dtype) + offsets) - offsets


def _crossings(weights: Floats, lengths: NDArray, levels: Floats) -> NDArray:
    """Find where each run's cumulative weight reaches its level, and where it passes it."""
    firsts = np.cumsum(lengths) - lengths
    # As shares, so that a light node is not lost in the rounding of the heavy ones before it.
    shares = weights / np.repeat(np.add.reduceat(weights, firsts), lengths)
    cumulative = np.cumsum(shares)
    goals = cumulative[firsts] - shares[firsts] + levels
    return np.searchsorted(cumulative, [goals - _TIE, goals + _TIE])


class Bootstraps:
    """The rows of the latest fit, as the members saw them. A bag forgets those of earlier fits."""

    def __init__(self, members: Members, X: Any, weights: Floats, cache: BoundedCache) -> None:
        self._members = members
        self._X = X
        self._weights = weights
        self._cache = cache

    def counts(self) -> Iterator[NDArray]:
        """Yield for each member how often it drew each row."""
        return self._cache.parts("counts", self._count)

    def _count(self) -> Iterator[NDArray]:
        for rows in self._drawn_rows():
            counts = np.bincount(rows, minlength=len(self._weights))
            yield counts.astype(np.min_scalar_type(counts.max()))

    def _drawn_rows(self) -> Iterator[NDArray]:
        ensemble = self._members.ensemble
        if is_bag(ensemble):
            latest = ensemble.estimators_samples_
            yield from [np.zeros(0, dtype=int)] * (len(self._members) - len(latest))
            yield from latest
            return
        # Asking a few trees at a time never holds an index for each tree and row.
        n_trees = max(1, _INDICES_AT_ONCE // len(self._weights))
        for first in range(0, len(self._members), n_trees):
            trees = ensemble.estimators_[first : first + n_trees]
            yield from with_only(ensemble, trees).estimators_samples_

    def match_the_trees(self) -> bool:
        """A subclass of a forest may draw rows in a way that ``estimators_samples_`` ignores."""
        ensemble = self._members.ensemble
        if is_bag(ensemble) or any(type(ensemble).fit is forest.fit for forest in _FORESTS):
            return True
        pairs = zip(ensemble.estimators_[:_TREES_TO_CHECK], self.counts(), strict=False)
        return all(
            tree.tree_.n_node_samples[0] == np.count_nonzero(counts * self._weights)
            for tree, counts in pairs
            if is_tree(tree)
        )

    def in_bag(self, batches: Callable[[], Iterable[Nodes]]) -> Iterator[InBag]:
        """Yield the entries of each of the ``batches`` of trees."""
        entries = self._cache.parts("in bag", lambda: self._walk(batches()), is_costly=True)
        for nodes, (firsts, rows, leaves, weights) in zip(batches(), entries, strict=True):
            yield InBag(nodes, firsts, rows, leaves, weights.astype(np.float64, copy=False))

    def _walk(self, batches: Iterable[Nodes]) -> Iterator[tuple[NDArray, ...]]:
        """Send the training rows down the trees, and yield an ``InBag``'s arrays in small types."""
        table = self._members.checked_table(self._X, self._members.ensemble)
        by_tree = zip(self.counts(), self._members.each_leaves(table), strict=True)
        for nodes in batches:
            rows, leaves, weights = [], [], []
            for number, (counts, reached) in enumerate(islice(by_tree, len(nodes.members))):
                tree = nodes.members[number].tree_
                row_weights = _weights_in_tree(tree, reached, counts, self._weights)
                drawn = np.flatnonzero(row_weights > 0)
                rows.append(drawn)
                leaves.append(reached[drawn] + nodes.starts[number])
                weights.append(row_weights[drawn])
            yield (
                np.cumsum([0, *map(len, rows)], dtype=np.int64),
                np.concatenate(rows, dtype=np.int32),
                np.concatenate(leaves, dtype=np.int32),
                _in_bytes_if_exact(np.concatenate(weights)),
            )


def _in_bytes_if_exact(weights: Floats) -> NDArray:
    """The weights are mostly a bootstrap's counts, which fit a byte."""
    counts = np.minimum(weights, 255).astype(np.uint8)
    return counts if (counts == weights).all() else weights


def _weights_in_tree(tree: Any, leaves: NDArray, counts: NDArray, weights: Floats) -> Floats:
    """Return the weight of each row as the tree was grown.

    Newer ensembles draw the rows by their weights, which the counts then hold. Older ones draw
    evenly and multiply, as do all without a bootstrap. The weights of the leaves tell which.
    """
    multiplied = counts * weights
    if np.array_equal(multiplied, counts):
        return multiplied
    is_leaf = tree.children_left < 0

    def mismatch(candidate: Floats) -> float:
        totals = np.bincount(leaves, candidate, minlength=tree.node_count)
        return np.abs(totals - tree.weighted_n_node_samples)[is_leaf].sum()

    return min(multiplied, counts.astype(np.float64), key=mismatch)
