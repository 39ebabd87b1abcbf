"""The folds, and their Bayesian median of means, set up before any model is fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, StratifiedKFold, check_cv

from .._folds import N_FOLDS
from .._utils import NAN_POLICIES, RandomStateLike, Samples, check_choice, is_integer
from ..aggregation import Aggregator


def fold_reducer(
    alpha: float,
    method: str,
    n_draws: int,
    nan_policy: str,
    random_state: RandomStateLike,
    *,
    axis: int = 0,
    n_jobs: int | None = 1,
) -> Callable[[ArrayLike], Any]:
    """Check the BMM's parameters now, and give a function that reduces the folds along ``axis``."""
    aggregator = Aggregator.checked(alpha, method, n_draws, random_state, n_jobs)
    check_choice("nan_policy", nan_policy, NAN_POLICIES)
    return lambda folds: Samples.parse(folds, axis, nan_policy).reduce(aggregator)


def splitter_for(cv: Any, y: Any, groups: Any, params: Any, has_classes: bool) -> Any:
    """Do as ``check_cv``, but keep any groups whole. Routed ones are in ``params``."""
    if groups is None and get_config()["enable_metadata_routing"]:
        groups = (params or {}).get("groups")
    if groups is None or not (cv is None or is_integer(cv)):
        return check_cv(cv, y, classifier=has_classes)
    n_folds = min(N_FOLDS, len(np.unique(groups))) if cv is None else cv
    is_stratified = isinstance(check_cv(2, y, classifier=has_classes), StratifiedKFold)
    return StratifiedGroupKFold(n_folds) if is_stratified else GroupKFold(n_folds)
