"""Read ``class_weight``: our own, or that of a wrapped ensemble."""

import warnings
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from .._utils import Floats
from ._training_set import TrainingSet


def weights_of_classes(class_weight: Any, data: TrainingSet) -> Floats | None:
    """Check the parameter, and return the weight of each of ``data.classes``, or None."""
    if class_weight is None:
        return None
    labels = data.classes.tolist()
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(np.searchsorted(data.classes, data.y), data.weights)
        return np.divide(1, totals, out=np.zeros(len(labels)), where=totals > 0)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be a dict, 'balanced' or None; got {class_weight!r}.")
    # As in scikit-learn, a label may be absent, as from a fold, if all the others are listed.
    if class_weight.keys() - set(labels) and set(labels) - class_weight.keys():
        raise ValueError(f"class_weight must have labels among {labels}; got {class_weight!r}.")
    weights = [class_weight.get(label, 1) for label in labels]
    if not (all(isinstance(w, Real) and 0 <= float(w) < np.inf for w in weights) and any(weights)):
        raise ValueError(
            f"class_weight must have finite weights of at least 0, not all 0; got {class_weight!r}."
        )
    return np.array(weights, dtype=np.float64)


def class_weights(ensemble: Any, labels: NDArray, codes: NDArray, data: TrainingSet) -> Floats:
    """Return each row's weight, by the ensemble's ``class_weight`` or else its members'.

    An unweighted held-out loss would choose whatever undoes that balance most.
    ``labels`` are the sorted classes, and ``codes`` each row's place among them.
    """
    owner = ensemble
    if getattr(ensemble, "class_weight", None) is None:
        parts = ensemble.get_params().values()
        owner = next(
            (part for part in parts if getattr(part, "class_weight", None) is not None), None
        )
        labels = np.searchsorted(getattr(ensemble, "classes_", labels), labels)  # as members do
    asked = getattr(owner, "class_weight", None)
    if isinstance(asked, list) and asked:  # one for each output
        asked = asked[0]
    if isinstance(asked, dict):
        return np.array([asked.get(label, 1) for label in labels], dtype=np.float64)[codes]
    if isinstance(asked, str):  # "balanced", or "balanced_subsample"
        is_forest = isinstance(owner, RandomForestClassifier | ExtraTreesClassifier)
        kind: Any = RandomForestClassifier if is_forest else type(owner)
        by_weight = data.sample_weight is not None and _balances_weights(
            kind, asked, bool(getattr(owner, "bootstrap", False))
        )
        totals = np.bincount(codes, data.weights if by_weight else None)
        return 1 / np.where(totals > 0, totals, 1)[codes]
    return np.ones(len(codes))


@cache
def _balances_weights(kind: type, preset: str, bootstrap: bool) -> bool:
    """Ask whether it evens out the classes' weights or their counts, since versions differ.

    Of two classes with equal counts, one weighs nine times as much.
    """
    y = np.arange(200) % 2
    wanted = {"bootstrap": bootstrap, "n_estimators": 3, "random_state": 0}
    try:
        probe = kind(class_weight=preset)
        probe.set_params(**{name: wanted[name] for name in probe.get_params() if name in wanted})
        with warnings.catch_warnings(), config_context(enable_metadata_routing=False):
            warnings.simplefilter("ignore")
            probe.fit(np.zeros((200, 1)), y, sample_weight=1 + 8.0 * y)
        # It is 0.5 if the weights were evened out, and 0.9 if the counts were.
        return bool(probe.predict_proba([[0.0]])[0, 1] < 0.7)
    except (AttributeError, TypeError, ValueError):
        return False
