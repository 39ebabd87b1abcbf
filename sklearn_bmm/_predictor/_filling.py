"""Stand-ins for the values that a trend cannot take at their word.

Correlated features get opposing slopes, which cancel only while both are right. So a value that is
missing, or far outside the training range, is predicted from the row's other features.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats

_MOST_STEPS = 8


@dataclass(frozen=True)
class Filling:
    """The last axis of each array is that of the trend's features."""

    bounds: Floats  # (2, features); a value beyond them counts as NaN
    ends: Floats  # (2, features), the training range
    has_level: NDArray  # whether the trend has a value of its own for NaN
    means: Floats
    scales: Floats
    precision: Floats  # the inverse of the correlation matrix

    def take(self, features: NDArray) -> "Filling":
        taken = {name: array[..., features] for name, array in vars(self).items()}
        return Filling(**taken | {"precision": taken["precision"][features]})

    def is_known(self, cells: Any) -> Any:
        return (cells >= self.bounds[0]) & (cells <= self.bounds[1])

    def filled(self, cells: Floats) -> Floats:
        """Give (rows, features), with NaN only where it has a level."""
        if (is_known := self.is_known(cells)).all():
            return cells
        n_unknown, cells = np.sum(~is_known, axis=1), cells.copy()
        rows = (~is_known & ~self.has_level).any(axis=1)
        found = self.predicted(cells[rows, None], n_unknown.max())[:, 0]
        cells[~is_known] = np.nan
        cells[rows] = found
        return cells

    def predicted(self, cells: Any, most_unknown: int) -> Any:
        """Do that for (rows, 1, features), whose products round a row alike in any batch."""
        is_known = self.is_known(cells)
        inside = np.minimum(np.maximum(cells, self.ends[0]), self.ends[1])
        given = np.where(is_known, (inside - self.means) / self.scales, 0.0)
        found = self._regressed(given, np.where(is_known, 0.0, 1.0), min(most_unknown, _MOST_STEPS))
        found = np.where(self.has_level, np.nan, self.means + self.scales * found)
        return np.where(is_known, cells, found)

    def _regressed(self, given: Any, is_free: Any, n_steps: int) -> Any:
        """Minimise z'Pz over the free entries, by conjugate gradients, which a graph can do too.

        That is the linear regression on the others, after as many steps as there are free entries.
        """
        ones = np.ones((len(self.means), 1))
        direction = residual = -1.0 * is_free * (given @ self.precision)
        found, size, n_free = 0.0, (residual * residual) @ ones, is_free @ ones
        for step in range(n_steps):
            image = is_free * (direction @ self.precision)
            length = size / np.maximum((direction * image) @ ones, 1e-300)
            length = np.where(n_free >= step + 1.0, length, 0.0)
            found, residual = found + length * direction, residual - length * image
            before, size = size, (residual * residual) @ ones
            direction = residual + size / np.maximum(before, 1e-300) * direction
        return found
