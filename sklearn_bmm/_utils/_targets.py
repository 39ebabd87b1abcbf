"""Checks of y and of sample weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from ._arrays import Floats, as_floats


def _check_given(y: Any, owner: str) -> None:
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")


def check_target(y: Any, owner: str) -> Floats:
    """Return a regressor's y as finite floats, of shape (n_rows,) or (n_rows, n_outputs)."""
    _check_given(y, owner)
    if np.iscomplexobj(np.asarray(y)):
        raise ValueError("Complex data not supported: y must hold real numbers.")
    return check_array(parse_numbers(y, "y"), ensure_2d=False, input_name="y", estimator=owner)


def parse_numbers(a: Any, name: str) -> Floats:
    """Convert as ``as_floats`` does, but read numbers written as text, as scikit-learn does."""
    values = np.asarray(a)
    if values.dtype.kind not in "USO":
        return as_floats(a, name)
    cells = [_parse_text(cell) for cell in values.flat]
    return as_floats(np.fromiter(cells, object, len(cells)).reshape(values.shape), name)


def _parse_text(cell: Any) -> Any:
    try:
        return float(cell) if isinstance(cell, str | bytes) else cell
    except ValueError:
        return str(cell)  # as_floats refuses it by name


def row_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return a read-only weight for each row, from None, a number or a vector."""
    weights = np.ones(1) if sample_weight is None else parse_numbers(sample_weight, "sample_weight")
    if weights.shape not in ((), (n_rows,)) and sample_weight is not None:
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weights.shape}.")
    return np.broadcast_to(weights, n_rows)


def check_labels(y: Any, owner: str) -> NDArray:
    """Return a classifier's y, of shape (n_rows,)."""
    _check_given(y, owner)
    if issparse(y) or (np.asarray(y).ndim == 2 and np.asarray(y).shape[1] > 1):
        raise ValueError(
            f"y must be one column of labels for {owner}; got several outputs. Wrap it in "
            "sklearn.multioutput.MultiOutputClassifier."
        )
    labels = column_or_1d(y, warn=True)
    labels = check_array(labels, dtype=None, ensure_2d=False, input_name="y", estimator=owner)
    check_classification_targets(labels)
    return labels
