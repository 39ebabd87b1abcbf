"""The numbers that levels are averaged over: the target, or indicators of its classes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, binary_unit, check_choice, row_weights

CONTINUOUS, BINARY, MULTICLASS = "continuous", "binary", "multiclass"
_MOST_WHOLE_CLASSES = 20  # whole numbers with more values are counts or measurements
# Beyond so many, each class is a random point in this many dimensions, which bounds the memory.
_MOST_OUTPUTS = 16
# Of the directions in which levels differ, so many are kept. More crowd out the other columns.
MOST_DIRECTIONS = 3
# Of the variance along the first. In a weaker one, a row's own class would be most of its value.
_LEAST_DIRECTION = 0.1
_SKEWED = 1.0  # the usual mark of a highly skewed distribution
# Trees take features that differ by less than 1e-7 for equal, and read them in float32.
_SAFE_SPREADS = 1e-3, 1e15


def target_type_of(y: Any, target_type: Any) -> str:
    """Check the parameter, and settle "auto"."""
    check_choice("target_type", target_type, ("auto", CONTINUOUS, BINARY, MULTICLASS))
    if target_type != "auto":
        return target_type
    values = np.asarray(y)
    if y is None or np.prod(values.shape[1:]) > 1:
        return CONTINUOUS
    if values.dtype.kind == "O" and not any(isinstance(v, str | bool) for v in values.flat):
        return CONTINUOUS
    n_values = len(set(values.ravel().tolist()))
    is_number = values.dtype.kind in "iufc"
    if is_number and (n_values > _MOST_WHOLE_CLASSES or (values != np.round(values)).any()):
        return CONTINUOUS
    return BINARY if n_values <= 2 else MULTICLASS


def checked_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return a weight for each row, of which the largest is 1."""
    weights = row_weights(sample_weight, n_rows)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError(
            "sample_weight must be finite and not negative, with at least one non-zero weight; "
            f"got values from {weights.min()} to {weights.max()}."
        )
    return weights / weights.max()


def numbers_to_average(y: Floats, is_counted: NDArray) -> Floats:
    """Take and return shape (n_rows, n_outputs)."""
    sizes = binary_unit(np.abs(y[is_counted]).max(axis=0))
    spreads = sizes * (y[is_counted] / sizes).std(axis=0)
    is_safe = (spreads >= _SAFE_SPREADS[0]) & (spreads <= _SAFE_SPREADS[1])
    return np.where(is_counted[:, None], y, 0) / np.where(is_safe, 1, binary_unit(spreads))


def with_logs_of_skewed(y: Floats, is_counted: NDArray) -> Floats:
    """Take the logarithm of each output that keeps one sign and has a long tail away from 0.

    Effects on such targets multiply, and a few large rows would otherwise decide them all.
    """
    result = y.copy()
    for output in result.T:
        sizes = output[is_counted] * np.sign(output[is_counted][0])
        deviations = (sizes - sizes.mean()) / np.maximum(sizes.std(), 1e-300)
        if sizes.min() > 0 and np.mean(deviations**3) > _SKEWED:
            output[is_counted] = np.sign(output[is_counted]) * np.log(sizes)
    return result


def classes_to_average(y: NDArray, keeps_all_directions: bool) -> Floats:
    """Return a column for each class, one for two classes, or fewer that mix the classes."""
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) <= 2:
        return codes[:, None].astype(np.float64)
    most = MOST_DIRECTIONS if keeps_all_directions else _MOST_OUTPUTS
    if len(classes) <= most:
        return np.eye(len(classes))[codes]
    return np.random.default_rng(0).normal(size=(len(classes), most))[codes] / most**0.5


def main_directions(table: Floats, sizes: Floats) -> Floats:
    """Return the few directions, (n_outputs, n_kept), in which the levels' rows differ most."""
    variances, directions = np.linalg.eigh((table.T * sizes) @ table)
    n_kept = np.clip(np.sum(variances > _LEAST_DIRECTION * variances[-1]), 1, MOST_DIRECTIONS)
    kept = directions[:, ::-1][:, :n_kept]
    return kept * np.sign(kept[np.abs(kept).argmax(axis=0), np.arange(n_kept)])  # a sign of its own
