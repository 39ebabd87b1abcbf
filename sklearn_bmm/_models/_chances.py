"""The distribution function of any regression model, by inverting its quantiles."""

import numpy as np

from .._utils import Floats
from ._model import Model
from ._tables import NewTable

# The quantiles are taken at these levels. They lie at most 0.004 apart, and closer in the tails.
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2
_QUANTILES_AT_ONCE = 2**21  # 16 MiB
_OFF_THE_GRID = 1e-3  # of a step: 0.3 is the third step of 0.1, however either is rounded


def chances_up_to(model: Model, table: NewTable, values: Floats) -> Floats:
    """Return P(y <= value), of shape (n_rows, n_outputs, n_values)."""
    encoders, model = model.behind_encoders()
    for encoder in encoders:
        table = table.encoded(encoder, warns=True)
    forest = next(model.forests())
    calibration = forest.predictor.calibration
    assert calibration is not None
    n_outputs = len(calibration.limits)
    grids = np.zeros((n_outputs, 2)) if calibration.grids is None else calibration.grids
    limits = np.array([_between_targets(values, *grid) for grid in grids])

    chances = []
    for part in table.parts(forest, _QUANTILES_AT_ONCE // (len(_LEVELS) * n_outputs)):
        quantiles = model.quantiles(part, _LEVELS[:-1])
        counts = [(quantiles <= limit[:, None]).sum(axis=2) for limit in limits.T]
        chances.append(_LEVELS[np.stack(counts, axis=2)])
    return np.concatenate(chances)


def _between_targets(values: Floats, origin: float, step: float) -> Floats:
    """Move each value half-way to the next target: a quantile of 2.3 stands for a count of 2."""
    if not step:
        return values
    with np.errstate(over="ignore"):
        return origin + step * (np.floor((values - origin) / step + _OFF_THE_GRID) + 0.5)
