"""Ridge regression of held-out residuals, with fits that have not seen the row they predict.

Let D hold the terms' gaps and r the targets' (see ``_design.py``), with the rows' weights taken in.
With a penalty P, the slopes b solve::

    (D'D + P) b = D'r = E'y,    where E = (I - S)'D

A row's target also enters the residuals of its neighbours, whose nodes hold it, so ``RidgeCV``'s
leave-one-out would flatter. Here the target is left out of those too. Putting the targets of the
rows f at their own prediction gives::

    (D'D - E_f'D_f + P) b = D'r - E_f'r_f
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats

_PENALTIES = np.logspace(-4, 2.5, 14)  # from next to none to next to no trend, in mean eigenvalues
_LEAST_FREE = 1e-12  # of one less a row's leverage, below which it is rounding


class RidgeFit(NamedTuple):
    """The slopes, of shape (n_terms,); each row's fit without its target; and their mean loss.

    ``by_block``, of shape (n_blocks, n_terms), has the slopes without each block, if there are any.
    """

    slopes: Floats
    left_out: Floats
    loss: float
    by_block: Floats


@dataclass(frozen=True)
class Design:
    """D is ``gaps`` and E is ``influences``, both of shape (n_rows, n_terms).

    ``shares`` are the weights of the rows. Those with the same number in ``blocks`` are left out
    together; with None, each alone.
    """

    gaps: Floats
    influences: Floats
    shares: Floats
    blocks: NDArray | None


class Ridge:
    """The fits at every penalty, for slopes whose prior sizes are ``scales``, of shape (n_terms,).

    As in ``RidgeCV``, one eigendecomposition of D'D serves all penalties. In its eigenvectors, D'D
    + P is diagonal.
    """

    def __init__(self, design: Design, scales: Floats) -> None:
        self._design = design
        gaps = design.gaps * scales
        eigenvalues, vectors = np.linalg.eigh(gaps.T @ (gaps * design.shares[:, None]))
        self._rotation = scales[:, None] * vectors
        self._gaps = gaps @ vectors
        self._influences = design.influences @ self._rotation
        typical = max(eigenvalues.mean(), 1e-200)
        self._diagonals = np.maximum(eigenvalues, 0)[:, None] + typical * _PENALTIES

    def best(self, residuals: Floats) -> RidgeFit:
        """Return the fit with the least left-out error, for residuals of shape (n_rows,)."""
        moments = self._gaps.T @ (self._design.shares * residuals)
        slopes = moments[:, None] / self._diagonals
        by_block = []
        if self._design.blocks is None:
            free = 1 - (self._gaps * self._influences) @ (1 / self._diagonals)
            # Where the fit interpolates, both tend to 0, and only their ratio tells the error.
            errors = (residuals[:, None] - self._gaps @ slopes) / np.maximum(free, _LEAST_FREE)
            left_out = residuals[:, None] - errors
        else:
            left_out = np.empty((len(residuals), len(_PENALTIES)))
            for rows, without in self._without_blocks(residuals, moments):
                left_out[rows] = self._gaps[rows] @ without
                by_block.append(without)
        losses = self._design.shares @ np.square(residuals[:, None] - left_out)
        best = np.argmin(losses)
        blind = np.reshape(by_block, (-1, *slopes.shape))[..., best] @ self._rotation.T
        return RidgeFit(self._rotation @ slopes[:, best], left_out[:, best], losses[best], blind)

    def _without_blocks(
        self, residuals: Floats, moments: Floats
    ) -> Iterator[tuple[NDArray, Floats]]:
        """Yield each block's rows, and the slopes without it, as (n_terms, n_penalties)."""
        assert self._design.blocks is not None
        for block in np.unique(self._design.blocks):
            rows = self._design.blocks == block
            gaps = self._gaps[rows]
            influences = self._influences[rows]
            removed = influences.T @ gaps
            rest = moments - influences.T @ residuals[rows]
            slopes = [
                np.linalg.solve(np.diag(diagonal) - removed, rest) for diagonal in self._diagonals.T
            ]
            yield rows, np.transpose(slopes)
