"""Hand rows to the compiled kernel, and what it cannot take to the NumPy path."""

from functools import cached_property

import numpy as np

from .._utils import Floats, Reducer, compiled_kernels
from ._sample import folded_panels

# The kernel holds several rows, and all their means, at once.
_LONGEST_ROW = 4096
_MOST_PAIRS = 2**16


class CompiledMedians:
    """The BMM for these weights, or the plain median for None."""

    def __init__(self, weights: Floats | None) -> None:
        self._weights = weights
        # The kernel trusts them, and a user can have edited them.
        self._are_sound = weights is None or (
            0 < len(weights) <= _MOST_PAIRS and np.abs(weights).max() <= 1
        )

    def __call__(self, rows: Floats, otherwise: Reducer) -> Floats:
        weights, n = self._weights, rows.shape[1]
        fits = (
            self._are_sound and 0 < n <= _LONGEST_ROW and (weights is None or weights.shape[1] == n)
        )
        if not (kernels := fits and compiled_kernels(__package__)):
            return otherwise(rows)
        rows, n_pairs = np.asarray(rows, dtype=np.float64), 0 if weights is None else len(weights)
        result, is_regular = np.empty(len(rows)), np.empty(len(rows), dtype=bool)
        if not kernels.sampled_medians(rows, self._panels, n_pairs, result, is_regular):
            result[~is_regular] = otherwise(rows[~is_regular])
        return result

    @cached_property
    def _panels(self) -> Floats:
        if self._weights is None:
            return np.empty((2, 0, 0, 0))
        return folded_panels(self._weights, compiled_kernels(__package__).LANES)

    def __reduce__(self) -> tuple:
        return type(self), (self._weights,)  # another process may get them as a read-only map
