"""Continue a fitted ensemble without touching it, so that a refused refit loses nothing."""

import hashlib
from typing import Any

from .._utils import Floats, as_floats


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
    weights = b"" if sample_weight is None else as_floats(sample_weight, "sample_weight").tobytes()
    return hashlib.sha256(repr(settings).encode() + y.tobytes() + weights).hexdigest()
