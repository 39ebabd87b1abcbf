"""Hand rows to the compiled kernel, and what it cannot take to the NumPy path."""

import numpy as np

from .._utils import Floats, Reducer, compiled_kernels

# The kernel holds several rows, and all their means, at once.
_LONGEST_ROW = 4096
_MOST_PAIRS = 2**16


def compiles(n_values: int, weights: Floats | None) -> bool:
    """Tell whether the kernel takes such rows: with these weights, or for their plain median."""
    fits = weights is None or (0 < len(weights) <= _MOST_PAIRS and weights.shape[1] == n_values)
    return fits and 0 < n_values <= _LONGEST_ROW and compiled_kernels(__package__) is not None


def compiled_medians(rows: Floats, weights: Floats | None, otherwise: Reducer) -> Floats:
    """Return the BMM of each row. Those that the kernel leaves at NaN go to ``otherwise``."""
    weights = np.empty((0, 0)) if weights is None else np.ascontiguousarray(weights, np.float64)
    rows = np.asarray(rows, np.float64)
    result = np.empty(len(rows))
    if not compiled_kernels(__package__).sampled_medians(rows, weights, result):
        left = np.isnan(result)
        result[left] = otherwise(rows[left])
    return result
