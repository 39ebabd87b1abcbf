"""Where a target's distribution function jumps: at even steps, or at an end of its range."""

import numpy as np

from .._utils import Floats

_OFF_THE_GRID = 1e-3  # of a step, which allows for targets that were rounded to float32
_MOST_STEPS = 10**6  # on a finer grid, no chance depends on a step
_LEAST_MASS = 0.05  # scattering a smaller one moves the mean chance by less than 0.03


def grid_of(y: Floats) -> tuple[float, float]:
    """Return the least target and the step, if some repeat and all lie at even steps."""
    values = np.unique(y).astype(np.float64)
    if not 1 < len(values) < len(y):
        return 0.0, 0.0
    with np.errstate(over="ignore"):
        offsets = values - values[0]
        for step in (np.diff(values).min(), 1.0):
            steps = offsets / step
            is_coarse = 0.5 < steps[-1] < _MOST_STEPS
            if is_coarse and np.abs(steps - np.round(steps)).max() < _OFF_THE_GRID:
                return values[0], offsets[-1] / np.round(steps[-1])
    return 0.0, 0.0


def masses_of(y: Floats) -> Floats:
    """Return (n_outputs, 2): the least and the greatest target if many rows have it, else NaN."""
    ends = np.array([y.min(axis=0), y.max(axis=0)], dtype=np.float64)
    return np.where((y[:, None] == ends).mean(axis=0) >= _LEAST_MASS, ends, np.nan).T
