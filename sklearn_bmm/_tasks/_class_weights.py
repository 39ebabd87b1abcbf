"""Weight each held-out row as the ensemble weights its class.

An unweighted loss would choose whatever undoes that balance most.
"""

import warnings
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from .._utils import Floats
from ._training_set import TrainingSet


def class_weights(ensemble: Any, labels: NDArray, codes: NDArray, data: TrainingSet) -> Floats:
    """Return each row's weight, by the ensemble's ``class_weight`` or else its members'.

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
