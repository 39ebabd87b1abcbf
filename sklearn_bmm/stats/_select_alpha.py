"""The paper's cross-validated choice of alpha for a plain sample."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import KFold, check_cv

from .._utils import (
    RandomStateLike,
    binary_unit,
    check_alpha,
    check_integer,
    finite_vector,
    to_seed,
)
from ..aggregation import Aggregator

# Both ends, and half decades between.
_DEFAULT_ALPHAS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, np.inf)


def select_alpha(
    a: ArrayLike,
    *,
    alphas: ArrayLike | None = None,
    cv: Any = 5,
    random_state: RandomStateLike = None,
) -> float:
    """Choose the alpha whose BMM best predicts the mean of held-out folds, in squared error.

    The paper's caveat applies: on very skewed or heavy-tailed data the folds' means differ so
    much that the choice is unreliable, and ``alpha=1`` is the safer one.

    Parameters
    ----------
    a : array-like of shape (n,)
        Finite real numbers. Masked entries are left out.
    alphas : array-like, default=None
        The candidates; None tries 0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10 and infinity.
    cv : int, splitter or iterable of splits, default=5
        An integer, from 2 to ``n``, is the number of shuffled folds.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the shuffle.

    Returns
    -------
    float
        The best candidate; of several equally good ones, the largest.

    Examples
    --------
    >>> from sklearn_bmm.stats import select_alpha
    >>> select_alpha([1, 2, 3, 4, 5, 6, 7, 8, 9, 1000], alphas=[0, 1, 10], random_state=0)
    0.0
    """
    values = finite_vector(a)
    listed: Any = _DEFAULT_ALPHAS if alphas is None else alphas
    if np.ndim(listed) != 1 or not len(listed):
        raise ValueError(f"alphas must be a non-empty list of numbers; got {alphas!r}.")
    candidates = sorted((check_alpha(alpha, "each of alphas") for alpha in listed), reverse=True)
    seed = to_seed(random_state)
    if cv is None or np.isscalar(cv):
        cv = KFold(check_integer("cv", cv, 2, len(values)), shuffle=True, random_state=seed % 2**32)

    values = values / binary_unit(np.abs(values).max())
    errors = []
    for train, test in check_cv(cv).split(values):
        if not (values[train].size and values[test].size):
            raise ValueError(f"cv must give non-empty training and test sets; got {cv!r}.")
        estimates = [Aggregator(alpha, "exact")(values[None, train])[0] for alpha in candidates]
        errors.append(np.square(estimates - values[test].mean()))
    if not errors:
        raise ValueError(f"cv must give at least one split; got none from {cv!r}.")
    return candidates[np.argmin(np.sum(errors, axis=0))]
