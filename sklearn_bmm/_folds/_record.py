"""What a model remembers of its training set, for a warm start or an explanation to know it by."""

from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from .._storage import record
from .._utils import Floats, batches, columns_of_table, count_rows, indexable, take_rows
from ._plan import FoldPlan
from ._training_set import TrainingSet

_MOST_SUMS = 64  # further columns share them, so that a wide table adds little to the model
_CELLS_AT_ONCE = 2**17  # 1 MiB for each temporary array
_TOLERANCE = 1e-7  # float32's rounding of every cell. A transformer may round otherwise next time
_SHARE_OF_A_SHUFFLE = 0.25  # several times what NMF moves, and rarely met by other rows


@record("sketch")
class Sketch(NamedTuple):
    """The digest of a table: see ``sketch_of``."""

    shape: list[int]
    totals: Floats
    sizes: Floats

    def agrees_with(self, other: "Sketch", slack: Any = 0.0) -> bool:
        """Tell whether they are of one table, if each column's sum may also be off by ``slack``."""
        if self.shape != other.shape:
            return False
        with np.errstate(invalid="ignore"):
            return not (np.abs(self.totals - other.totals) > _TOLERANCE * self.sizes + slack).any()


@record("training record")
class TrainingRecord(NamedTuple):
    X: Sketch
    y: Sketch
    weights: Sketch | None
    has_weight: NDArray  # packed bits
    has_duplicates: bool | None  # None if X itself still tells
    are_rows_dependent: bool

    @classmethod
    def of(cls, data: TrainingSet, folds: FoldPlan) -> "TrainingRecord":
        # Encoded features no longer tell duplicates from recurring inputs.
        is_encoded = data.held_out_features is not None
        return cls(
            X=sketch_of(data.X),
            y=sketch_of(data.columns),
            weights=None if data.sample_weight is None else sketch_of(data.weights),
            has_weight=np.packbits(data.weights > 0),
            has_duplicates=folds.duplicates is not None if is_encoded else None,
            are_rows_dependent=folds.are_rows_dependent,
        )

    def is_of(self, data: TrainingSet) -> bool:
        """Tell whether these are the same rows, targets and weights, in the same order."""
        if (self.weights is None) != (data.sample_weight is None):
            return False
        pairs = (self.y, data.columns), (self.weights, data.weights), (self.X, data.X)
        return all(own is None or own.agrees_with(sketch_of(values)) for own, values in pairs)


def sketch_of(X: Any) -> Sketch:
    """Sum each column with fixed, erratic weights by row, which tells other rows or another order.

    Unlike a hash, the sums bear rounding.
    """
    X = indexable(X)
    n_rows = count_rows(X)
    weights = np.sin(np.square(np.arange(1.0, n_rows + 1)))
    width = _numbers(take_rows(X, slice(0, 1))).shape[1]
    sums = np.zeros((2, width))
    for rows in batches(n_rows, n_rows if issparse(X) else _CELLS_AT_ONCE // width):
        cells = _numbers(take_rows(X, rows))
        with np.errstate(over="ignore", invalid="ignore"):
            sums += weights[rows] @ cells, np.abs(weights[rows]) @ abs(cells)
    totals, sizes = (np.bincount(np.arange(width) % _MOST_SUMS, row) for row in sums)
    return Sketch([n_rows, width], totals, sizes)


def slack_for_transformed(X: Any) -> Floats:
    """Return by how much the sums of X may move between ``fit_transform`` and ``transform``.

    A factorisation such as NMF solves for its rows again, and PCA's null directions are rounding.
    """
    cells = _numbers(indexable(X))
    squares = cells.multiply(cells) if issparse(cells) else np.square(cells)
    means, mean_squares = (np.asarray(part.mean(axis=0)).ravel() for part in (cells, squares))
    variances = np.maximum(mean_squares - np.square(means), 0)
    variances = np.bincount(np.arange(len(variances)) % _MOST_SUMS, variances)
    # In another order, the rows would move a sum by about this much.
    by_chance = np.sqrt(cells.shape[0] * (variances + _TOLERANCE * variances.max()))
    return _SHARE_OF_A_SHUFFLE * by_chance


def _numbers(table: Any) -> Any:
    """Return finite floats, of shape (n_rows, n_columns), with a checksum for any other cell."""
    if issparse(table):
        cells = table.astype(np.float64)
        cells.data = np.nan_to_num(cells.data, posinf=0, neginf=0)
        return cells
    try:
        cells = np.asarray(table, dtype=np.float64)
    except (TypeError, ValueError):
        cells = np.transpose([_column_numbers(column) for _, column in columns_of_table(table)])
    return np.nan_to_num(cells.reshape(count_rows(table), -1), posinf=0, neginf=0)


def _column_numbers(column: Any) -> Floats:
    try:
        return np.asarray(column, dtype=np.float64)
    except (TypeError, ValueError):
        return np.array([crc32(str(cell).encode(errors="replace")) for cell in column], np.float64)
