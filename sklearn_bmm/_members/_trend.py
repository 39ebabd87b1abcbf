"""The additive trend along which the trees carry their answers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, batches, count_rows, numeric_columns, take_rows

_CELLS_AT_ONCE = 2**15
_ROWS_OF_OTHERS = 4096


class Trend(NamedTuple):
    """For each feature, a line through (knots, values) that is flat beyond them.

    A knot may repeat, and its value then does too.
    """

    feature: NDArray  # (features,), the columns of X
    knots: Floats  # (features, knots)
    values: Floats  # (features, knots, outputs)
    missing: Floats  # (features, outputs), in place of the line where a feature is NaN
    limits: Floats  # (2, outputs), the training targets' range

    @classmethod
    def from_attribute(cls, trend: dict[str, NDArray]) -> "Trend":
        if trend["limits"].ndim == 2:
            return cls(**trend)
        by_output = (trend[name][..., None] for name in cls._fields[2:])
        return cls(trend["feature"], trend["knots"], *by_output)

    def as_attribute(self) -> dict[str, NDArray]:
        """Give it as users see it, where one output has no axis."""
        flat = self.limits.shape[1] == 1
        arrays = *self[:2], *(array[..., 0] if flat else array for array in self[2:])
        return dict(zip(self._fields, arrays, strict=True))

    def pieces(self) -> tuple[Floats, Floats, Floats]:
        """Give the start, length and slopes, (pieces, outputs), of the features' pieces."""
        starts = self.knots[:, :-1]
        lengths = (self.knots[:, 1:] - starts).reshape(-1)
        rises = (self.values[:, 1:] - self.values[:, :-1]).reshape(len(lengths), -1)
        return starts.reshape(-1), lengths, rises / np.maximum(lengths, 1e-300)[:, None]

    def at(self, table: Any) -> Floats:
        """Give (rows, outputs). No matrix product: a row must round the same in any batch."""
        (starts, lengths, slopes), firsts = self.pieces(), self.values[:, 0]
        result = np.empty((count_rows(table), slopes.shape[1]))
        # Small blocks stay in the cache, but any other container is slow to slice.
        size = _CELLS_AT_ONCE // len(starts) if type(table) is np.ndarray else _ROWS_OF_OTHERS
        for rows in batches(len(result), size):
            cells = numeric_columns(take_rows(table, rows), self.feature)
            is_missing, runs = np.isnan(cells), cells.repeat(self.knots.shape[1] - 1, axis=1)
            runs -= starts
            np.minimum(np.fmax(runs, 0, out=runs), lengths, out=runs)  # NaN becomes 0
            for output, own in enumerate(result.T):
                bases = np.where(is_missing, self.missing[:, output], firsts[:, output])
                own[rows] = (runs * slopes[:, output]).sum(axis=1) + bases.sum(axis=1)
        return result

    def clipped(self, predictions: Floats) -> Floats:
        return np.minimum(np.maximum(predictions, self.limits[0]), self.limits[1])
