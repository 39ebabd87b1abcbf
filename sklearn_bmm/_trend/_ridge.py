"""Ridge regression of held-out residuals, with fits that have not seen the row they predict.

A row's target also enters the residuals of its neighbours, whose nodes hold it, so ``RidgeCV``'s
leave-one-out would flatter. Here the target is left out of those too. The slopes solve
(D'D + P) b = D'r = E'y, and putting the targets of rows f at their own prediction gives
(D'D - E_f'D_f + P) b = D'r - E_f'r_f.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats

_PENALTIES = np.logspace(-4, 2.5, 14)  # times the mean eigenvalue
_LEAST_FREE = 1e-12


class RidgeFit(NamedTuple):
    slopes: Floats
    left_out: Floats  # each row's fit without its target
    loss: float


@dataclass(frozen=True)
class Design:
    """D is ``gaps``, E is ``influences``; both have a row for each held-out row.

    ``blocks`` are left out together, and None leaves out single rows.
    """

    gaps: Floats
    influences: Floats
    shares: Floats
    blocks: NDArray | None


class Ridge:
    """The fits at every penalty, for slopes whose prior sizes are ``scales``."""

    def __init__(self, design: Design, scales: Floats) -> None:
        self._design, gaps = design, design.gaps * scales
        eigenvalues, vectors = np.linalg.eigh(gaps.T @ (gaps * design.shares[:, None]))
        self._rotation = scales[:, None] * vectors
        self._gaps, self._influences = gaps @ vectors, design.influences @ self._rotation
        typical = max(eigenvalues.mean(), 1e-200)
        self._diagonals = np.maximum(eigenvalues, 0)[:, None] + typical * _PENALTIES

    def best(self, residuals: Floats) -> RidgeFit:
        moments = self._gaps.T @ (self._design.shares * residuals)
        slopes = moments[:, None] / self._diagonals
        if self._design.blocks is None:
            free = 1 - (self._gaps * self._influences) @ (1 / self._diagonals)
            # Where the fit interpolates, both tend to 0, and only their ratio tells the error.
            errors = (residuals[:, None] - self._gaps @ slopes) / np.maximum(free, _LEAST_FREE)
            left_out = residuals[:, None] - errors
        else:
            left_out = np.empty((len(residuals), len(_PENALTIES)))
            for rows, fits in self._without_blocks(residuals, moments):
                left_out[rows] = fits
        losses = self._design.shares @ np.square(residuals[:, None] - left_out)
        best = np.argmin(losses)
        return RidgeFit(self._rotation @ slopes[:, best], left_out[:, best], losses[best])

    def _without_blocks(
        self, residuals: Floats, moments: Floats
    ) -> Iterator[tuple[NDArray, Floats]]:
        assert self._design.blocks is not None
        for block in np.unique(self._design.blocks):
            rows = self._design.blocks == block
            gaps, influences = self._gaps[rows], self._influences[rows]
            own, rest = influences.T @ gaps, moments - influences.T @ residuals[rows]
            slopes = [
                np.linalg.solve(np.diag(diagonal) - own, rest) for diagonal in self._diagonals.T
            ]
            yield rows, gaps @ np.transpose(slopes)
