"""The numbers that people write for "unknown": 99, -999, 9998, 999.9 and their like."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Surveys end in 7 and 8 for "refused" and "not asked".
_WHOLE = [10.0**digits - last for digits in range(2, 10) for last in (1, 2, 3)]
# With more than seven digits, float32 rounds them to a power of ten.
_WITH_DECIMALS = [10.0**whole - 0.1**part for whole in range(2, 7) for part in range(1, 8 - whole)]
# Rounded to float32, as the trees and the trend read them.
NINES = np.unique(np.outer([-1, 1], _WHOLE + _WITH_DECIMALS).astype(np.float32)).astype(np.float64)


def are_nines(values: ArrayLike) -> NDArray:
    """Mark the values that are written like a code."""
    with np.errstate(over="ignore"):
        return np.isin(np.asarray(values).astype(np.float32), NINES)
