"""Continue a fitted ensemble without touching it, so that a refused refit loses nothing."""

from typing import Any

import joblib
import numpy as np

from ..aggregation._parameters import Floats


def inherit_members(ensemble: Any, earlier: Any) -> None:
    """Give an unfitted ``ensemble`` the state of ``earlier``, in lists that it may extend."""
    for name, value in vars(earlier).items():
        vars(ensemble).setdefault(name, list(value) if isinstance(value, list) else value)


def sampling_key(ensemble: Any, y: Floats, sample_weight: Any) -> str:
    """Fingerprint what decides each tree's rows.

    A forest derives ``estimators_samples_`` from its latest fit. If that differs from the fit
    that grew a tree, rows which the tree has seen would pass for out of bag.
    """
    settings = [getattr(ensemble, name, None) for name in ("bootstrap", "max_samples")]
    arrays = [None if a is None else np.asarray(a, float).tobytes() for a in (y, sample_weight)]
    return str(joblib.hash((repr(settings), arrays)))
