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
    return check_array(as_floats(y, "y"), ensure_2d=False, input_name="y", estimator=owner)


def row_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Give one weight per row, for a ``sample_weight`` that the ensemble has accepted."""
    weights = np.ones(1) if sample_weight is None else as_floats(sample_weight, "sample_weight")
    if (weights < 0).any():
        raise ValueError(
            f"sample_weight must not be negative with alpha='oob'; got {weights.min()}."
        )
    return np.broadcast_to(weights, n_rows)
