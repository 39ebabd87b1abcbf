"""Weigh the parts of a classifier by their held-out probabilities."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from .._folds import Classification, TrainingSet
from .._model import Mixture, softmax
from .._utils import Floats

# Added before the logarithm, so that no part can veto a class. A rare class gets less, or its
# differences would drown.
_FLOOR = 0.01
_FLOOR_OF_A_SHARE = 0.25
# In units of the summed log loss. They matter on a few hundred rows, and where classes part fully.
_PULL_TO_EQUAL_WEIGHTS = 3.0
_PULL_OF_INTERCEPTS = 0.3
_LEAST_WEIGHT = 0.02  # a part with less is not worth its time in predict
_MOST_CELLS = 10**6  # rows times classes, from which a few weights are known well enough


def best_mixture(
    parts: list[Floats], data: TrainingSet, loss: str | Callable
) -> tuple[Mixture, int] | None:
    """Return the mixture of the first n parts, and n, or None if the first has less ``loss``.

    Each part is (n_rows, n_classes, 1), with NaN in a row that it did not hold out. Later parts
    build on earlier ones, so only the last can be left out.
    """
    weights = data.weights
    is_known = np.isfinite(parts[-1]).all(axis=(1, 2)) & np.isfinite(parts[0]).all(axis=(1, 2))
    rows = np.flatnonzero(is_known & (weights > 0))
    n_classes = parts[0].shape[1]
    rows = rows[:: 1 + len(rows) * n_classes // _MOST_CELLS]
    if len(parts) == 1 or not len(rows):
        return None
    known = [part[rows] for part in parts]
    is_label = (data.y[rows, None] == data.classes)[..., None]
    shares = weights[rows] / weights[rows].mean()
    mixture = fit_mixture(known, is_label, shares)
    if mixture.weights[-1] < _LEAST_WEIGHT:
        return best_mixture(parts[:-1], data, loss)
    mixed, first = (
        shares @ Classification().output_losses(loss, data, rows, p[..., 0].copy())[:, 0]
        for p in (mixture.of(known), known[0])
    )
    return (mixture, len(parts)) if mixed < first else None


def fit_mixture(
    parts: list[Floats], is_label: NDArray, weights: Floats, pull: float = _PULL_TO_EQUAL_WEIGHTS
) -> Mixture:
    """Minimise the log loss over weights that are not negative, and intercepts."""
    n_parts = len(parts)
    totals = weights @ is_label[..., 0]
    floors = np.minimum(_FLOOR, _FLOOR_OF_A_SHARE * (totals + 1) / len(weights))
    logs = np.log(np.array(parts) + floors[:, None])
    centre = np.r_[np.full(n_parts, 1 / n_parts), np.zeros(len(floors))]
    pulls = np.r_[np.full(n_parts, pull), np.full(len(floors), _PULL_OF_INTERCEPTS)]
    units = 1 / np.sqrt(np.r_[np.full(n_parts, len(weights)), totals] + pulls)

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        values = point * units
        probabilities = softmax(np.tensordot(values[:n_parts], logs, 1) + values[n_parts:, None])
        errors = (probabilities - is_label) * weights[:, None, None]
        own = np.maximum(probabilities[is_label], 1e-300)
        loss = pulls @ np.square(values - centre) / 2 - weights @ np.log(own)
        gradient = np.r_[np.tensordot(logs, errors, 3), errors.sum(axis=(0, 2))]
        return loss, (gradient + pulls * (values - centre)) * units

    bounds = [(0, None)] * n_parts + [(None, None)] * len(floors)
    found = minimize(loss_and_gradient, centre / units, jac=True, method="L-BFGS-B", bounds=bounds)
    values = found.x * units
    return Mixture(values[:n_parts], values[n_parts:], floors)
