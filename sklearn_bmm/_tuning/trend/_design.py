"""The regression that gives a trend's slopes: how each term would move the held-out predictions.

Write S for the forest as a linear map: ``(S v)[i]`` averages v over the
training rows that predict held-out row i. With an additive trend g the model predicts::

    g + S (y - g)  =  S y + (g - S g)

So a term t of g moves the prediction by its *gap*, t - S t: the row's own value less that of its
neighbours. The slopes come from regressing the targets' gaps, y - S y, on the terms' gaps.

For a held-out row, each tree that missed it averages the values in the node that predicts, and S
averages those trees. S itself would be nearly dense, so it is kept as a sum over the batches of
trees, each a product of three sparse matrices: the two of ``InBag.averaging``, which give the
means by node, and one that picks each held-out row's nodes.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..._folds import group_codes
from ..._trees import Pooling
from ..._utils import Floats, batches
from .._held_out import Fold, HeldOut
from ._basis import Basis
from ._ridge import Design

_CELLS_AT_ONCE = 2**22  # 32 MiB of terms, however many rows there are
# Terms run from 0 to 1, so a gap below this is the rounding of a mean of equal values.
_ROUNDING = 1e-12


class Smoother:
    """The map S of one fold. The training set has ``n_rows``, and the fold's trees some of them."""

    def __init__(self, fold: Fold, pooling: Pooling, n_rows: int) -> None:
        assert fold.walked is not None
        assert fold.node_statistics is not None
        self._walked = fold.walked
        self._node_statistics = fold.node_statistics
        self._pooling = pooling
        self._train = fold.train
        self._n_rows = n_rows

    def means(self, values: Floats) -> Any:
        """Return S @ values, from shape (n_rows, k) to (n_held_out, k)."""
        return sum(pick @ (pass_up @ (add @ values)) for pick, pass_up, add in self._factors())

    def transposed(self, values: Floats, to: csr_array) -> Any:
        """Return to.T @ S.T @ values: hand the held-out rows' values back to their neighbours."""
        return sum(
            (add @ to).T @ (pass_up.T @ (pick.T @ values)) for pick, pass_up, add in self._factors()
        )

    def _factors(self) -> Iterator[tuple[csr_array, ...]]:
        return self._node_statistics.cache.parts(("smoother", self._pooling.rule), self._build)

    def _build(self) -> Iterator[tuple[csr_array, ...]]:
        walked = self._walked
        first_tree = 0
        batches = zip(
            self._node_statistics.in_bag(), walked.reached.nodes(self._pooling), strict=True
        )
        for in_bag, predicting in batches:
            n_trees = len(in_bag.nodes.members)
            held_out_rows = np.nonzero(walked.missed[first_tree : first_tree + n_trees])[1]
            first_tree += n_trees
            nodes, which = np.unique(in_bag.stand_ins(predicting), return_inverse=True)
            shares = 1 / walked.counts[held_out_rows], (held_out_rows, which)
            picking = csr_array(shares, shape=(len(walked.counts), len(nodes)))
            passing_up, adding = in_bag.averaging(nodes, len(self._train))
            renumbered = adding.data, self._train[adding.indices].astype(np.int32), adding.indptr
            yield picking, passing_up, csr_array(renumbered, shape=(len(nodes), self._n_rows))


class HeldOutSmoother:
    """The map S over all the folds, for the held-out rows that are marked as ``usable``.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        The numbers of those rows in the training set.
    shares : ndarray of shape (n_rows,)
        Their weights, which sum to 1.
    """

    def __init__(self, held_out: HeldOut, pooling: Pooling, usable: NDArray) -> None:
        self._held_out = held_out
        self._pooling = pooling
        self._usable = usable
        self.rows = held_out.rows[usable]
        weights = held_out.data.weights
        self._all_shares = usable * weights[held_out.rows] / weights[self.rows].sum()
        self.shares = self._all_shares[usable]
        self._kept: list[tuple[slice, Smoother]] = []
        if held_out.is_live:  # otherwise a smoother would hold on to a fold that was too large
            self._kept = list(self._by_fold())

    def _by_fold(self) -> Iterable[tuple[slice, Smoother]]:
        """Return each fold's places among all the held-out rows, with its smoother."""
        n_train = len(self._held_out.data.y)
        return self._kept or (
            (places, Smoother(fold, self._pooling, n_train))
            for places, fold in self._held_out.live_folds()
        )

    def means(self, values: Floats) -> Floats:
        """Apply S: from shape (n_training_rows, k) to (n_rows, k)."""
        by_fold = [smoother.means(values) for _, smoother in self._by_fold()]
        return np.concatenate(by_fold)[self._usable]

    def design(
        self, basis: Basis, masses: Floats | None = None, gains: Floats | None = None
    ) -> tuple[Design, Floats]:
        """Return the design of the regression, and each term's standard deviation.

        The proportional form passes ``masses`` v and ``gains`` c, both of shape (n_training_rows,).
        A term's gap is then c · (t · S v - S (t · v)), which is t - S t when both are 1.
        """
        gains = np.ones(len(self._held_out.data.y)) if gains is None else gains
        rows = self._held_out.rows
        distinct_rows, which = np.unique(rows, return_inverse=True)  # repeated folds test one twice
        shares = self._all_shares[:, None]
        gaps = np.empty((len(rows), len(basis)))  # D
        to_rows, to_sample = self._owners_of_targets(distinct_rows, gains)
        from_neighbours = np.zeros((to_rows.shape[1], len(basis)))  # S'D

        for places, smoother in self._by_fold():
            gain = gains[rows[places], None]
            spreads = _write_gaps(basis, smoother, rows[places], masses, out=gaps[places])
            gaps[places] *= gain
            weighted_gaps = gaps[places] * (gain * shares[places])
            from_neighbours += smoother.transposed(weighted_gaps, to_rows)
        from_neighbours = to_sample @ from_neighbours

        # A target moves the slopes through its own row, D, and with the opposite sign through the
        # rows whose neighbour it is, S'D. A row that is tested twice bears half of that each time.
        from_neighbours /= (np.bincount(which) * gains[distinct_rows])[:, None]
        influences = gaps * shares - from_neighbours[which]
        blocks = self._held_out.blocks()
        design = Design(
            gaps=gaps[self._usable],
            influences=influences[self._usable],
            shares=self.shares,
            blocks=None if blocks is None else blocks[self._usable],
        )
        return design, spreads

    def _owners_of_targets(self, sample: NDArray, gains: Floats) -> tuple[csr_array, csr_array]:
        """Return two factors of a map from each training row to the sampled rows that stand for it.

        A row beyond the sample has much of the target of its group, which must be left out with it.
        """
        data = self._held_out.data
        n_rows, n_sampled = len(data.y), len(sample)
        own = np.arange(n_sampled)
        others = np.setdiff1d(np.flatnonzero(data.weights), sample)
        if data.groups is None or not len(others):
            return _ones_at(sample, own, (n_rows, n_sampled)), _ones_at(own, own, (n_sampled,) * 2)
        groups = group_codes(data.groups, n_rows)
        known, which, sizes = np.unique(groups[sample], return_inverse=True, return_counts=True)
        others = others[np.isin(groups[others], known)]
        columns = np.r_[own, n_sampled + np.searchsorted(known, groups[others])]
        shares = np.r_[np.ones(n_sampled), 1 / gains[others]]
        to_rows = csr_array(
            (shares, (np.r_[sample, others], columns)), (n_rows, n_sampled + len(known))
        )
        shares = np.r_[np.ones(n_sampled), gains[sample] / sizes[which]]
        return to_rows, csr_array((shares, (np.r_[own, own], np.r_[own, n_sampled + which])))


def _ones_at(rows: NDArray, columns: NDArray, shape: tuple[int, ...]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _write_gaps(
    basis: Basis, smoother: Smoother, tested: NDArray, masses: Floats | None, out: Floats
) -> Floats:
    """Write t · S v - S (t · v) for one fold's ``tested`` rows, and return the terms' spreads."""
    spreads = np.empty(len(basis))
    mean_masses = 1 if masses is None else smoother.means(masses[:, None])
    for some in batches(len(basis), _CELLS_AT_ONCE // basis.n_rows):
        terms = basis.terms(some)
        spreads[some] = terms.std(axis=0)
        own = terms if basis.held_out_cells is None else basis.terms(some, basis.held_out_cells)
        at_row = mean_masses * own[tested]
        if masses is not None:
            terms *= masses[:, None]
        gaps = at_row - smoother.means(terms)
        del terms, own  # or two batches would be held at once
        # Where the trees tell all of a feature's values apart, no gap is left. The ridge has no
        # unit of its own, and would fit a huge slope to the rounding errors.
        gaps[:, (np.abs(gaps) <= _ROUNDING * mean_masses).all(axis=0)] = 0
        out[:, some] = gaps
    return spreads
