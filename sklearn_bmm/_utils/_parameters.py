"""Checks of the parameters, targets and weights that the whole package shares.

Each raises a ValueError that names the parameter, its value and what is allowed. Most return the
value as a built-in type.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils import check_array, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from ._arrays import Floats, as_floats

RandomStateLike: TypeAlias = int | np.random.RandomState | np.random.Generator | None

METHODS = ("sample", "exact", "approx")
NAN_POLICIES = ("propagate", "omit", "raise")
MAX_DRAWS = 10_000_000  # one row's means then take 80 MB, and more is surely a slip


def is_integer(value: Any) -> bool:
    """Tell whether it is an integer of Python or NumPy, and not a bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def fits_a_float(value: Any) -> bool:
    """Tell whether a real number is finite, and not an integer too large to convert."""
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def check_alpha(alpha: Any, name: str = "alpha", also_allowed: str = "") -> float:
    is_number = isinstance(alpha, Real) and not isinstance(alpha, bool)
    if not (is_number and (alpha == np.inf or (fits_a_float(alpha) and alpha >= 0))):
        raise ValueError(
            f"{name} must be a number from 0 (the median) to numpy.inf (the mean)"
            f"{also_allowed}; got {alpha!r}."
        )
    return float(alpha)


def check_choice(name: str, value: Any, allowed: Collection[str], also_allowed: str = "") -> str:
    if not isinstance(value, str) or value not in allowed:
        options = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {options}{also_allowed}; got {value!r}.")
    return str(value)


def check_integer(name: str, value: Any, low: int, high: float = np.inf) -> int:
    if not is_integer(value) or not low <= value <= high:
        span = f"of at least {low}" if high == np.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be an integer {span}; got {value!r}.")
    return int(value)


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")


def check_seedable(random_state: Any) -> None:
    if random_state is None or (is_integer(random_state) and random_state >= 0):
        return
    if not isinstance(random_state, np.random.RandomState | np.random.Generator):
        raise ValueError(
            "random_state must be None, a non-negative integer, a numpy RandomState or a numpy "
            f"Generator; got {random_state!r}."
        )


def to_seed(random_state: Any) -> int:
    """Give one integer for a random state; None uses NumPy's global one, as scikit-learn does."""
    check_seedable(random_state)
    if is_integer(random_state):
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    return int(check_random_state(random_state).randint(2**32, dtype=np.int64))


def with_seeds(estimator: Any, seed: int) -> Any:
    """Give the seed to every ``random_state`` of the estimator and its parts that is None."""
    params = estimator.get_params()
    names = [n for n in params if n.rpartition("__")[2] == "random_state" and params[n] is None]
    return estimator.set_params(**dict.fromkeys(names, seed))


def check_level(name: str, value: Any) -> float:
    """Return a probability that lies strictly between 0 and 1."""
    if not (isinstance(value, Real) and fits_a_float(value) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be between 0 and 1, both excluded; got {value!r}.")
    return float(value)


def check_levels(quantiles: Any) -> NDArray:
    """Return one level or several as an array of shape (n_levels,)."""
    listed = np.atleast_1d(np.asarray(quantiles, dtype=object))
    if listed.ndim != 1 or not listed.size:
        raise ValueError(f"quantiles must be a level or a list of levels; got {quantiles!r}.")
    return np.array([check_level("each of quantiles", level) for level in listed])


def check_flag(name: str, value: Any, allowed: str = "True or False") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")
    return bool(value)


def check_values(values: Any) -> np.ndarray:
    """Return values of a target as a vector. They may be infinite."""
    try:
        found = np.atleast_1d(values)
        found = found.astype(np.float64) if found.dtype.kind in "biufO" else np.empty(0)
    except (TypeError, ValueError, OverflowError):
        found = np.empty(0)
    if found.ndim != 1 or not len(found) or np.isnan(found).any():
        raise ValueError(f"values must be a number or a list of numbers, not NaN; got {values!r}.")
    return found


def _check_given(y: Any, owner: str) -> None:
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")


def check_target(y: Any, owner: str) -> Floats:
    """Return a regressor's y as finite floats, of shape (n_rows,) or (n_rows, n_outputs)."""
    _check_given(y, owner)
    if np.iscomplexobj(np.asarray(y)):
        raise ValueError("Complex data not supported: y must hold real numbers.")
    return check_array(parse_numbers(y, "y"), ensure_2d=False, input_name="y", estimator=owner)


def parse_numbers(a: Any, name: str) -> Floats:
    """Convert as ``as_floats`` does, but read numbers written as text, as scikit-learn does."""
    values = np.asarray(a)
    if values.dtype.kind not in "USO":
        return as_floats(a, name)
    cells = [_parse_text(cell) for cell in values.flat]
    return as_floats(np.fromiter(cells, object, len(cells)).reshape(values.shape), name)


def _parse_text(cell: Any) -> Any:
    try:
        return float(cell) if isinstance(cell, str | bytes) else cell
    except ValueError:
        return str(cell)  # as_floats refuses it by name


def row_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return a read-only weight for each row, from None, a number or a vector."""
    weights = np.ones(1) if sample_weight is None else parse_numbers(sample_weight, "sample_weight")
    if weights.shape not in ((), (n_rows,)) and sample_weight is not None:
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weights.shape}.")
    return np.broadcast_to(weights, n_rows)


def check_labels(y: Any, owner: str) -> NDArray:
    """Return a classifier's y, of shape (n_rows,)."""
    _check_given(y, owner)
    if issparse(y) or (np.asarray(y).ndim == 2 and np.asarray(y).shape[1] > 1):
        raise ValueError(
            f"y must be one column of labels for {owner}; got several outputs. Wrap it in "
            "sklearn.multioutput.MultiOutputClassifier."
        )
    if getattr(getattr(y, "dtype", None), "kind", "") == "T":  # which scikit-learn does not take
        y = y.astype(object)
    labels = column_or_1d(y, warn=True)
    labels = check_array(labels, dtype=None, ensure_2d=False, input_name="y", estimator=owner)
    check_classification_targets(labels)
    return labels
