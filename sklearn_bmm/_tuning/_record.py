"""What a model remembers of its training set, so that its out-of-bag rows can be found again."""

from typing import Any
from zlib import crc32

import numpy as np
from scipy.sparse import issparse

from .._folds import TrainingSet
from .._utils import Floats, batches, columns_of_table, count_rows, indexable, take_rows
from ._eligibility import why_no_out_of_bag_rows
from ._growing import Grown
from ._plan import Plan

_MOST_SUMS = 64  # further columns share them, so that a wide table adds little to the model
_CELLS_AT_ONCE = 2**17  # 1 MiB for each temporary array
_TOLERANCE = 1e-7  # float32's rounding of every cell. A transformer may round otherwise next time
_SHARE_OF_A_SHUFFLE = 0.25  # several times what NMF moves, and rarely met by other rows


def training_record(plan: Plan, grown: Grown, data: TrainingSet) -> dict[str, Any] | None:
    """Return None unless the rows that each member missed are known."""
    if plan.frozen or why_no_out_of_bag_rows(plan.ensemble) or not plan.inherited.same_rows:
        return None
    if not grown.samples.match_the_trees():
        return None
    # Encoded features no longer tell duplicates from recurring inputs.
    is_encoded = data.held_out_features is not None
    return {
        **({"has_copies": plan.folds.duplicates is not None} if is_encoded else {}),
        "X": sketch_of(data.X),
        "y": sketch_of(data.columns),
        "has_weight": np.packbits(data.weights > 0),
        "has_dependent_rows": plan.folds.are_rows_dependent,
    }


def sketch_of(X: Any) -> dict[str, Any]:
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
    return {"shape": [n_rows, width], "totals": totals, "sizes": sizes}


def sketches_agree(first: dict[str, Any], second: dict[str, Any], slack: Any = 0.0) -> bool:
    """Tell whether they are of one table, if each column's sum may also be off by ``slack``."""
    if first["shape"] != second["shape"]:
        return False
    with np.errstate(invalid="ignore"):
        allowed = _TOLERANCE * first["sizes"] + slack
        return not (np.abs(first["totals"] - second["totals"]) > allowed).any()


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
