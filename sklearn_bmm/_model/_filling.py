"""Stand-ins for the feature values that a trend cannot take at their word.

Correlated features get opposing slopes, which cancel only while both are right. So a value that is
missing, or is a sentinel value for "unknown" such as -999, is predicted from the row's other
features.

``is_known`` and ``predicted`` also run on the tensors of an ONNX graph, so they use only the NumPy
functions that ``export/_graph.py`` translates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._utils import Floats

# The regression is exact for this many unknown cells in a row. More steps would lengthen the graph.
_MOST_STEPS = 8
_TINY = 1e-300  # keeps 0 / 0 at 0, in a row that has already converged


@record("filling")
@dataclass(frozen=True)
class Filling:
    """What tells a sentinel value from a real value, and the regression that replaces one.

    Attributes
    ----------
    bounds : ndarray of shape (2, n_features)
        Every value between these is real. Beyond them, only the sentinel values are not.
    training_codes : ndarray of shape (2, 2, n_features)
        The range of the sentinel values that were seen below the real values, and of those above;
        or NaN.
    usual_codes : ndarray of shape (n_codes,)
        The values that are written like a sentinel value, in any feature.
    ends : ndarray of shape (2, n_features)
        The range of the real training values.
    has_level : ndarray of bool of shape (n_features,)
        Whether the trend has a constant of its own for a missing value, which then stays NaN.
    means, scales : ndarray of shape (n_features,)
        The mean and the standard deviation of the real training values.
    precision : ndarray of shape (n_features, n_features)
        The inverse of their correlation matrix.
    """

    bounds: Floats
    training_codes: Floats
    usual_codes: Floats
    ends: Floats
    has_level: NDArray
    means: Floats
    scales: Floats
    precision: Floats

    def take(self, features: NDArray) -> "Filling":
        """Return the same for the features in this order."""
        by_feature = {name: array for name, array in vars(self).items() if name != "usual_codes"}
        taken = {name: array[..., features] for name, array in by_feature.items()}
        taken["precision"] = taken["precision"][features]
        return Filling(usual_codes=self.usual_codes, **taken)

    def is_inside(self, cells: Any) -> Any:
        """Mark the cells within the bounds, which is all of them in most rows."""
        return is_between(cells, self.bounds)

    def is_known(self, cells: Any) -> Any:
        """Mark the cells that are neither NaN nor a sentinel value."""
        is_sentinel = np.isin(cells, self.usual_codes)
        for sentinel_range in self.training_codes:
            is_sentinel = is_sentinel | is_between(cells, sentinel_range)
        return self.is_inside(cells) | (np.equal(cells, cells) & ~is_sentinel)

    def filled(self, cells: Floats) -> Floats:
        """Replace the unknown cells of (n_rows, n_features). NaN remains where it has a level."""
        if self.is_inside(cells).all():
            return cells
        is_unknown = ~self.is_known(cells)
        rows = (is_unknown & ~self.has_level).any(axis=1)
        result = np.where(is_unknown, np.nan, cells)
        result[rows] = self.predicted(cells[rows, None], is_unknown.sum(axis=1).max())[:, 0]
        return result

    def predicted(self, cells: Any, most_unknown: int) -> Any:
        """Do as ``filled`` for shape (n_rows, 1, n_features).

        With that middle axis each row has its own matrix product, and rounds alike in any batch.
        """
        is_known = self.is_known(cells)
        clipped = np.minimum(np.maximum(cells, self.ends[0]), self.ends[1])
        given = np.where(is_known, (clipped - self.means) / self.scales, 0.0)
        is_free = np.where(is_known, 0.0, 1.0)
        standardised = regressed(self.precision, given, is_free, most_unknown)
        stand_ins = np.where(self.has_level, np.nan, self.means + self.scales * standardised)
        return np.where(is_known, cells, stand_ins)


def regressed(precision: Floats, given: Any, is_free: Any, most_free: int, noise: Any = 0.0) -> Any:
    """Return the linear regression of each row's free entries on its ``given`` ones.

    That minimises z'Pz over the free entries of z, where P is the precision. Conjugate
    gradients do so in as many steps as there are free entries, with operators that ONNX has.
    With ``noise`` of covariance P, the result is a draw from their conditional distribution.
    """
    row_sum = np.ones((len(precision), 1))
    n_free = is_free @ row_sum
    solution = 0.0
    residual = is_free * (noise - given @ precision)
    direction = residual
    squared_norm = (residual * residual) @ row_sum
    for step in range(min(most_free, _MOST_STEPS)):
        image = is_free * (direction @ precision)
        length = squared_norm / np.maximum((direction * image) @ row_sum, _TINY)
        length = np.where(n_free >= step + 1.0, length, 0.0)
        solution = solution + length * direction
        residual = residual - length * image
        previous_norm = squared_norm
        squared_norm = (residual * residual) @ row_sum
        direction = residual + squared_norm / np.maximum(previous_norm, _TINY) * direction
    return solution


def is_between(cells: Any, ends: Floats) -> Any:
    return (cells >= ends[0]) & (cells <= ends[1])
