"""Weigh the parts by their held-out predictions, and learn how large the stack's errors are."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from sklearn.ensemble import ExtraTreesRegressor

from ..._folds import FEWEST_ROWS, Splits, TrainingSet
from ..._tuning import RareClasses, fit_mixture
from ..._utils import Floats
from ._model import mixed
from ._parts import FOREST

_LEAST_WEIGHT = 0.02  # a part with less is not worth its time in predict
_PULL_TO_EQUAL_WEIGHTS = 3.0  # in rows' squared errors, so it matters only on a small table
# A prior standard deviation of 0.13 for a weight: the parts agree so closely that a few thousand
# labels cannot tell their weights apart. Found by trial on the tuning half of benchmarks/arena.py.
_PULL_OF_CLASSIFIERS = 60.0
# Errors are noisy, so their size needs large leaves. More trees or rows would only cost time.
_SIZER = {"n_estimators": 8, "min_samples_leaf": 15}
_MOST_ROWS_OF_A_SIZER = 8000


def is_held_out_by_all(held_out: dict[str, Floats], data: TrainingSet) -> NDArray:
    """Mark the rows on which parts are compared: those with a weight, that each one predicts."""
    return np.isfinite(np.array(list(held_out.values()))).all(axis=(0, 2)) & (data.weights > 0)


def weighed(held_out: dict[str, Floats], data: TrainingSet) -> tuple[list[str], list[Floats]]:
    """Return the names of the parts that earn a weight, and the stack's ``mixture`` of them."""
    names = list(held_out)
    is_known = is_held_out_by_all(held_out, data)
    if len(names) == 1 or is_known.sum() < FEWEST_ROWS:
        return names, [np.full(len(names), 1 / len(names))]
    parts = [own[is_known] for own in held_out.values()]
    weights = data.weights[is_known] / data.weights[is_known].mean()
    if data.classes is None:
        truth = data.columns[is_known]
        mixture = [_on_the_simplex(parts, truth, weights)]
    else:
        is_label = (data.y[is_known, None] == data.classes)[..., None]
        truth = 1.0 * is_label[..., 0]
        mixture = list(
            fit_mixture([own[..., None] for own in parts], is_label, weights, _PULL_OF_CLASSIFIERS)
        )
    if FOREST in names:  # in doubt, it stands alone
        forest = held_out[FOREST][is_known]
        stacked = mixed([own[..., None] for own in parts], mixture)[..., 0]
        if data.classes is None:
            is_doubtful = not _is_clearly_better(stacked, forest, truth, weights)
        else:
            is_doubtful = bool(RareClasses.lost(truth, forest, stacked).any())
        if is_doubtful:
            return [FOREST], [np.ones(1)]
    if mixture[0].min() > _LEAST_WEIGHT * mixture[0].sum():
        return names, mixture
    del names[len(names) - 1 - int(mixture[0][::-1].argmin())]  # of equals, the last
    return weighed({name: held_out[name] for name in names}, data)


def _is_clearly_better(stacked: Floats, forest: Floats, y: Floats, weights: Floats) -> bool:
    """Ask for a standard error: with heavy tails, a few squared errors decide the weights."""
    errors = (np.array([forest, stacked]) - y) / (np.abs(y).max(axis=0) + 1e-300)
    losses = np.square(errors) / (np.square(errors[0]).mean(axis=0) + 1e-300)  # each output alike
    gains = weights * (losses[0] - losses[1]).sum(axis=1)
    return bool(gains.mean() > gains.std() / len(gains) ** 0.5)


def _on_the_simplex(parts: list[Floats], y: Floats, weights: Floats) -> Floats:
    """Minimise the squared error over weights that are not negative and sum to 1."""
    errors = (np.array(parts) - y) / (np.abs(y).max(axis=0) + 1e-300) * np.sqrt(weights)[:, None]
    errors /= np.sqrt(np.square(errors).mean(axis=1).min(axis=0)) + 1e-15  # each output alike
    n_parts = len(parts)
    design = errors.reshape(n_parts, -1).T
    # Where the weights sum to 1, shrinking them pulls them towards each other.
    design = np.vstack([design, _PULL_TO_EQUAL_WEIGHTS**0.5 * np.eye(n_parts)]) / len(design) ** 0.5
    # The loss is homogeneous, so any pull on the sum gives the right weights up to a factor.
    found = nnls(
        np.vstack([np.linalg.qr(design, mode="r"), np.ones(n_parts)]), np.eye(n_parts + 1)[-1]
    )[0]
    return found / found.sum()


def fit_sizers(
    features: Floats, errors: Floats, weights: Floats, splits: Splits, seed: int
) -> tuple[list[Any], Floats]:
    """Return each fold's trees for the errors' sizes, and the sizes that they predict held out."""
    sizes = np.abs(errors)
    is_known = np.isfinite(sizes).all(axis=1) & (weights > 0)
    sizers, held_out = [], np.full(sizes.shape, np.nan)
    for number, (train, test) in enumerate(splits):
        train, test = train[is_known[train]], test[is_known[test]]
        if len(train) and len(test):
            train = train[:: 1 + len(train) // _MOST_ROWS_OF_A_SIZER]
            sizers.append(ExtraTreesRegressor(random_state=(seed + number) % 2**32, **_SIZER))
            targets = sizes[train, 0] if sizes.shape[1] == 1 else sizes[train]
            sizers[-1].fit(features[train], targets, weights[train])
            held_out[test] = sizers[-1].predict(features[test]).reshape(len(test), -1)
    return sizers, held_out
