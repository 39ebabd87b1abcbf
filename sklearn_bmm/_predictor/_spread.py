"""Where the members' predictions lie, and how far they reach to each side."""

import numpy as np

from .._utils import Floats, batches

_VALUES_AT_ONCE = 2**15  # 256 KiB, which stays in the processor's cache over the several passes


def member_spread(members: Floats) -> Floats:
    """Reduce (rows, outputs, members) to (rows, outputs, 3).

    The three are the mean, and the root-mean-square deviations below it and above it.
    """
    rows = members.reshape(-1, members.shape[2])
    spread = np.empty((len(rows), 3))
    for block in batches(len(rows), _VALUES_AT_ONCE // rows.shape[1]):
        spread[block] = _spread_of_rows(rows[block])
    return spread.reshape(*members.shape[:2], 3)


def _spread_of_rows(rows: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        # From the first member, so that members which agree have no spread, not even by rounding.
        # In one layout, so that sums round the same in any batch.
        deviations = np.subtract(rows, rows[:, :1], order="C")
        shift = deviations.mean(axis=1)
        deviations -= shift[:, None]
        below = _root_mean_square(np.minimum(deviations, 0))
        above = _root_mean_square(np.maximum(deviations, 0, out=deviations))
        return np.column_stack([rows[:, 0] + shift, below, above])


def _root_mean_square(rows: Floats) -> Floats:
    norms = np.sqrt(np.einsum("rn,rn->r", rows, rows))
    extreme = (norms > 1e150) | (norms < 1e-150)  # squares overflow or vanish; hypot is slow
    if extreme.any() and rows[extreme].any():
        norms[extreme] = np.hypot.reduce(rows[extreme], axis=1)
    return norms / np.sqrt(rows.shape[1])
