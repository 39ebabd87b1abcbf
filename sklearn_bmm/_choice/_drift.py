"""Tell whether a forest's errors on folds drift, as they do when a level rises over time."""

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut
from .._tasks import group_codes
from .._utils import Floats

# The errors drift if their means over ten stretches of rows make up 2% of the MSE, beyond twice
# what noise gives. Each fold's forest has a small bias of its own, which must not count. Found by
# trial on the sets of benchmarks/accuracy.py, with rising, wandering and constant levels.
_N_STRETCHES = 10
_TIMES_THE_NOISE = 2
_SHARE_OF_A_DRIFT = 0.02


def drifting_outputs(held_out: HeldOut, errors: Floats) -> NDArray:
    """Mark the outputs for which the first forest's folds are too high or too low for long.

    Such errors tell how far a row lies from its fold's training rows. The final forest has seen
    those rows, so it must not be corrected for them. ``errors`` has shape (n_rows, n_outputs).
    """
    data = held_out.data
    if not held_out.has_folds:
        return np.zeros(data.n_outputs, dtype=bool)
    rows = held_out.rows  # fold by fold
    stretches = np.arange(len(rows)) * _N_STRETCHES // len(rows)
    groups = rows if data.groups is None else group_codes(data.groups, len(data.y))[rows]
    # The rows of a group share their noise, so they count as one observation in a stretch.
    observations = np.unique(groups * _N_STRETCHES + stretches, return_inverse=True)[1]
    shares = data.loss_weights[rows] / data.loss_weights[rows].sum()
    drifts = []
    for of_output in errors[rows].T:
        weighted = shares * of_output
        of_means = _N_STRETCHES * np.square(np.bincount(stretches, weighted)).sum()
        of_noise = _N_STRETCHES * np.square(np.bincount(observations, weighted)).sum()
        mse = weighted @ of_output
        drifts.append(of_means - _TIMES_THE_NOISE * of_noise > _SHARE_OF_A_DRIFT * mse)
    return np.array(drifts)
