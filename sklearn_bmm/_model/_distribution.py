"""The distribution function of any regression model, by inverting its quantiles."""

import numpy as np

from .._utils import Floats
from ._corrections import Sum
from ._model import Model
from ._tables import NewTable

# The quantiles are taken at these levels. They lie at most 0.004 apart, and closer in the tails.
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2
_QUANTILES_AT_ONCE = 2**21  # 16 MiB
_ROUNDING = 1e-13  # 0.3 is the third step of 0.1, however either is rounded


def cdf_of(model: Model, table: NewTable, values: Floats) -> Floats:
    """Return P(y <= value), of shape (n_rows, n_outputs, n_values)."""
    encoders, model = model.behind_encoders()
    for encoder in encoders:
        table = table.encoded(encoder)
    calibration = model.calibrated_as()
    assert calibration is not None
    limits = np.array([_between_targets(values, *grid) for grid in calibration.grids])
    probabilities = _inverted(model, table, limits)
    if not isinstance(model, Sum) or model.keeps_masses or not calibration.has_masses:
        return probabilities

    # The first forest's masses, which the quantiles of this sum lack.
    lowest, highest = calibration.masses.T[..., None]
    at_ends = _inverted(model.first, table, np.c_[lowest, np.nextafter(highest, -np.inf)])
    probabilities = np.where(
        values >= lowest, np.maximum(probabilities, at_ends[..., :1]), probabilities
    )
    return np.where(values < highest, np.minimum(probabilities, at_ends[..., 1:]), probabilities)


def _inverted(model: Model, table: NewTable, limits: Floats) -> Floats:
    """Return the levels up to which the quantiles are within ``limits``, (n_outputs, n_values)."""
    probabilities = []
    for part in table.parts(model, _QUANTILES_AT_ONCE // (len(_LEVELS) * len(limits))):
        quantiles = model.quantiles(part, _LEVELS[:-1])
        counts = [(quantiles <= limit[:, None]).sum(axis=2) for limit in limits.T]
        probabilities.append(_LEVELS[np.stack(counts, axis=2)])
    return np.concatenate(probabilities)


def _between_targets(values: Floats, origin: float, step: float) -> Floats:
    """Move each value half-way to the next target: a quantile of 2.3 stands for a count of 2."""
    if not step:
        return values
    with np.errstate(over="ignore"):
        slack = _ROUNDING * np.clip(np.abs(values), abs(origin), 1e300)
        return origin + step * (np.floor((values + slack - origin) / step) + 0.5)
