"""The regression that gives a trend's slopes: how each term would move the held-out predictions."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut
from .._nodes import Pooling
from .._utils import Floats, batches
from ._basis import Basis
from ._ridge import Design
from ._smoother import Smoother

_CELLS_AT_ONCE = 2**22


class HeldOutSmoother:
    """The smoothers of all the folds. Results are for the ``usable`` held-out rows."""

    def __init__(self, held_out: HeldOut, pooling: Pooling, usable: NDArray) -> None:
        self._held_out, self._pooling, self._usable = held_out, pooling, usable
        self.rows, weights = held_out.rows[usable], held_out.data.weights
        self._shares = usable * weights[held_out.rows] / weights[self.rows].sum()
        self.shares, self.counted = self._shares[usable], weights > 0
        self._kept = list(self._build()) if held_out.is_live else None

    def _build(self) -> Iterator[tuple[slice, Smoother]]:
        for places, fold in self._held_out.live_folds():
            yield places, Smoother(fold, self._pooling, len(self._held_out.data.y))

    def means(self, values: Floats) -> Floats:
        """Average values by training row over the nodes that answer for each held-out row."""
        each = self._kept or self._build()
        return np.concatenate([smoother.means(values) for _, smoother in each])[self._usable]

    def design(
        self, basis: Basis, masses: Floats | None = None, gains: Floats | None = None
    ) -> tuple[Design, Floats]:
        """Give the design, and the spread of each term.

        A row's gap in a term is its own value less the mean in the nodes that answer for it. For
        the proportional form, that mean is weighted by ``masses`` and not normalised, and the gap
        is multiplied by ``gains``. Both have an entry for each training row.
        """
        rows, usable, n_rows = self._held_out.rows, self._usable, len(self.counted)
        gains = np.ones(n_rows) if gains is None else gains
        distinct, which = np.unique(rows, return_inverse=True)
        gaps, spreads = np.empty((len(rows), len(basis))), np.empty(len(basis))
        lent, shares = np.zeros((len(distinct), len(basis))), self._shares[:, None]
        for places, smoother in self._kept or self._build():
            own, gain = rows[places], gains[rows[places], None]
            totals = 1 if masses is None else smoother.means(masses[:, None])
            for some in batches(len(basis), _CELLS_AT_ONCE // n_rows):
                terms = basis.terms(some)
                spreads[some], at_own = terms.std(axis=0), terms[own]
                if masses is not None:
                    terms *= masses[:, None]
                gaps[places, some] = gain * (totals * at_own - smoother.means(terms))
                del terms  # or two batches would be held at once
            lent += smoother.transposed(gaps[places] * (gain * shares[places]), distinct)
        influences = gaps * shares - (lent / (np.bincount(which) * gains[distinct])[:, None])[which]
        blocks = self._held_out.blocks()
        blocks = None if blocks is None else blocks[usable]
        return Design(gaps[usable], influences[usable], self.shares, blocks), spreads
