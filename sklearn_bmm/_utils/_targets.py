"""Checks of y and of sample weights."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from ._arrays import Floats, as_floats


def check_target(y: Any, owner: str) -> Floats:
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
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
    """Give one weight per row."""
    weights = np.ones(1) if sample_weight is None else parse_numbers(sample_weight, "sample_weight")
    if weights.shape not in ((), (n_rows,)) and sample_weight is not None:
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weights.shape}.")
    return np.broadcast_to(weights, n_rows)
