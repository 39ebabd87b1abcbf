"""The forest as a linear map S, from values of the training rows to means for the held-out rows.

For a held-out row, each tree that missed it averages the values in the node that answers, and S
averages those trees. S itself would be nearly dense, so it is kept as a sum over the batches of
trees, each a product of three sparse matrices: the two of ``InBag.averaging``, which give the
means by node, and one that picks each held-out row's nodes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._held_out import Fold
from .._nodes import Pooling
from .._utils import Floats


class Smoother:
    """The map S of one fold. The training set has ``n_rows``, and the fold's trees some of them."""

    def __init__(self, fold: Fold, pooling: Pooling, n_rows: int) -> None:
        assert fold.walked is not None
        assert fold.node_values is not None
        self._walked = fold.walked
        self._node_values = fold.node_values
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
        return self._node_values.cache.parts(("smoother", self._pooling.rule), self._build)

    def _build(self) -> Iterator[tuple[csr_array, ...]]:
        walked = self._walked
        first_tree = 0
        batches = zip(self._node_values.in_bag(), walked.reached.nodes(self._pooling), strict=True)
        for in_bag, answering in batches:
            n_trees = len(in_bag.nodes.members)
            held_out_rows = np.nonzero(walked.missed[first_tree : first_tree + n_trees])[1]
            first_tree += n_trees
            nodes, which = np.unique(in_bag.stand_ins(answering), return_inverse=True)
            shares = 1 / walked.counts[held_out_rows], (held_out_rows, which)
            picking = csr_array(shares, shape=(len(walked.counts), len(nodes)))
            passing_up, adding = in_bag.averaging(nodes, len(self._train))
            renumbered = adding.data, self._train[adding.indices].astype(np.int32), adding.indptr
            yield picking, passing_up, csr_array(renumbered, shape=(len(nodes), self._n_rows))
