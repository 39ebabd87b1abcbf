"""The compiled sum of a trend's lines."""

from numba import types

from .._utils import Floats, kernel, read_only


@kernel(
    types.boolean(
        *(read_only(types.float64, n, "A") for n in (2, 2, 3, 2)),
        types.float64[:, ::1],
    )
)
def add_up_trend(
    cells: Floats, knots: Floats, values: Floats, missing: Floats, out: Floats
) -> bool:
    """Do ``Trend.at``, whose NumPy calls take a third as long as one row's prediction.

    Tell whether the shapes agree.
    """
    n_features, n_knots = knots.shape
    n_outputs = out.shape[1]
    if values.shape != (n_features, n_knots, n_outputs) or missing.shape != (n_features, n_outputs):
        return False
    if cells.shape != (len(out), n_features) or n_knots == 0:
        return False
    out[:] = 0
    for feature in range(n_features):
        for output in range(n_outputs):
            heights = values[feature, :, output]
            column = cells[:, feature]
            for row in range(len(out)):
                is_known = column[row] == column[row]
                out[row, output] += heights[0] if is_known else missing[feature, output]
            for k in range(n_knots - 1):
                start = knots[feature, k]
                length = knots[feature, k + 1] - knots[feature, k]
                slope = (heights[k + 1] - heights[k]) / max(length, 1e-300)
                for row in range(len(out)):
                    run = column[row] - start
                    out[row, output] += slope * min(run if run > 0 else 0.0, length)
    return True
