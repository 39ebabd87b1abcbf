"""The forest as a linear map, from values of the training rows to means for the held-out rows."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._held_out import Fold
from .._nodes import Pooling
from .._utils import Floats

_ENTRIES_KEPT = 2**22


class Smoother:
    """It averages, over the trees that missed a row, the mean in the node that answers.

    The values are given for ``n_rows`` rows, of which the fold's trees were grown on some.
    """

    def __init__(self, fold: Fold, pooling: Pooling, n_rows: int) -> None:
        assert fold.walked is not None
        assert fold.node_values is not None
        self._walked, self._node_values = fold.walked, fold.node_values
        self._pooling, self._train, self._n_rows = pooling, fold.train, n_rows
        self._kept: list[tuple[csr_array, csr_array]] | None = None

    def means(self, values: Floats) -> Any:
        return sum(picking @ (averaging @ values) for picking, averaging in self._factors())

    def transposed(self, values: Floats, rows: NDArray) -> Any:
        """Hand the held-out rows' values back to the training ``rows`` by their weights."""
        return sum(
            averaging[:, rows].T @ (picking.T @ values) for picking, averaging in self._factors()
        )

    def _factors(self) -> Iterator[tuple[csr_array, csr_array]]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list = []
        n_entries = 0
        for pair in self._build():
            n_entries += pair[1].nnz
            kept = [*kept, pair] if n_entries <= _ENTRIES_KEPT else []
            yield pair
        self._kept = kept or None

    def _build(self) -> Iterable[tuple[csr_array, csr_array]]:
        walked = self._walked
        trees = zip(
            self._node_values.nodes(self._pooling), walked.leaves, walked.missed, strict=True
        )
        for in_bag in self._node_values.in_bag():
            rows, nodes = [], []
            for start, (answering, leaves, missed) in zip(
                in_bag.nodes.starts[:-1], trees, strict=False
            ):
                rows.append(np.flatnonzero(missed))
                nodes.append(start + answering[leaves[missed]])
            places = np.concatenate(rows)
            (needed, which) = np.unique(np.concatenate(nodes), return_inverse=True)
            shape = len(walked.counts), len(needed)
            own = in_bag.averaging(needed, len(self._train))
            yield (
                csr_array((1 / walked.counts[places], (places, which)), shape=shape),
                csr_array(
                    (own.data, self._train[own.indices], own.indptr),
                    shape=(len(needed), self._n_rows),
                ),
            )
