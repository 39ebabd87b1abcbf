"""The public function."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from ..._encoding import TableEncoder, for_new_rows
from ..._model import HoldsModel, PassesOn, model_of, own_method
from ._estimators import CompactClassifier, CompactRegressor, compact_copy
from ._forests import can_be_pruned


def compact(estimator: Any) -> Any:
    """Return a much smaller copy of a fitted model, which predicts the same.

    It keeps only the splits that can change a value, as plain bytes with a checksum. So it also
    opens under other versions of scikit-learn and NumPy, unless a Pipeline or a search is around
    it. It cannot be fitted again, and has no ``estimators_`` and no out-of-bag rows.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a Pipeline, a search or any other fitted estimator
        that holds one. It is left as it was. One whose members are not trees that split on numbers,
        such as a bag of ridges, is copied whole, and so is your own part of a stack.

    Returns
    -------
    estimator
        It has the same ``predict``, ``predict_proba``, quantiles, intervals and
        ``feature_importances_``, and :func:`to_onnx` and ``shap_values`` take it.

    Examples
    --------
    >>> import pickle
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_bmm import BMMBoostedForest, compact
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = BMMBoostedForest(30, random_state=0).fit(X, y)
    >>> small = compact(model)
    >>> bool((small.predict_interval(X) == model.predict_interval(X)).all())
    True
    >>> len(pickle.dumps(small)) < len(pickle.dumps(model)) / 5
    True
    """
    if not isinstance(estimator, BaseEstimator):
        raise ValueError(f"estimator must be a fitted estimator; got {estimator!r}.")
    check_is_fitted(estimator)
    ours = list(_fitted_parts(estimator, set()))
    if not ours:
        raise ValueError(
            "estimator must be an estimator of this package, or hold a fitted one; got "
            f"{type(estimator).__name__}."
        )
    smaller: dict[int, Any] = {}
    for part in ours:
        if isinstance(part, PassesOn):
            smaller[id(part)] = None if own_method(part) else smaller.get(id(part.estimator_))
        else:
            smaller[id(part)] = _smaller(part)
    # A deep copy takes what its memo holds in place of an object.
    return deepcopy(estimator, {key: part for key, part in smaller.items() if part is not None})


def _fitted_parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield our fitted estimators, wherever a wrapper keeps them, each after those inside it."""
    if id(value) in seen:
        return
    seen.add(id(value))
    is_wanted = isinstance(value, HoldsModel | PassesOn | TableEncoder)
    if is_wanted:
        try:
            check_is_fitted(value)
        except NotFittedError:  # such as the template of a search
            return
    for part in _held_by(value):
        yield from _fitted_parts(part, seen)
    if is_wanted:
        yield value


def _held_by(value: Any) -> list:
    if isinstance(value, BaseEstimator) and not isinstance(value, HoldsModel):
        return list(vars(value).values())
    if type(value).__module__.startswith("sklearn.") and hasattr(value, "estimator"):
        return [value.estimator]  # the holder of a calibrated classifier
    return list(value) if isinstance(value, list | tuple) else []


def _smaller(part: Any) -> Any:
    """Return None for a part that must be kept whole."""
    if isinstance(part, TableEncoder):
        return deepcopy(for_new_rows(part))
    if isinstance(part, CompactClassifier | CompactRegressor) or own_method(part):
        return None
    return compact_copy(part) if all(map(can_be_pruned, model_of(part).forests())) else None
