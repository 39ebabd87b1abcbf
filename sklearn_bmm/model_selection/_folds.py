"""The Bayesian median of means over folds, set up before any model is fitted."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .._utils import NAN_POLICIES, RandomStateLike, Samples, check_choice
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
