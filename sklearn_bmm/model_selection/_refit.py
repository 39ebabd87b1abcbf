"""Let a search pick its winner by the Bayesian median of means of the folds."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils import RandomStateLike
from ..aggregation import Aggregator


@dataclass(frozen=True)
class BMMRefit:
    """The callable that :func:`bmm_refit` returns; public so that a stored search can name it.

    Parameters
    ----------
    metric, alpha, method, n_draws : optional
        As in :func:`bmm_refit`.
    seed : int, default=0
        Seeds the draws of ``method="sample"``.

    Examples
    --------
    >>> from sklearn_bmm import BMMRefit
    >>> folds = [[0.8, 0.7], [0.8, 0.7], [-2.0, 0.7]]
    >>> BMMRefit(alpha=0)({f"split{i}_test_score": scores for i, scores in enumerate(folds)})
    0
    """

    metric: str = "score"
    alpha: float = 1.0
    method: str = "exact"
    n_draws: int = 1000
    seed: int = 0

    def __call__(self, cv_results: dict[str, Any]) -> int:
        """Give the index of the best candidate in a search's ``cv_results_``."""
        metrics = {key: re.sub(r"^split\d+_test_", "", key) for key in cv_results}
        metrics = {key: metric for key, metric in metrics.items() if metric != key}
        folds = [cv_results[key] for key, metric in metrics.items() if metric == self.metric]
        if not folds:
            raise ValueError(
                f"metric must be one that the search scored, {sorted(set(metrics.values()))}; "
                f"got {self.metric!r}."
            )
        scores = np.column_stack(folds).astype(np.float64)
        if np.isnan(scores).all():  # a search raises by itself when every fit fails
            raise ValueError(
                f"No candidate can win: {self.metric!r} is undefined (NaN) on every fold, as R² is "
                "on a single test row. Use larger folds, or scoring='neg_mean_squared_error'."
            )
        # A halving search's results also list earlier rounds, scored on fewer resources.
        rounds = np.asarray(cv_results.get("iter", 0))
        eligible = np.flatnonzero(np.isfinite(scores).all(axis=1) & (rounds == rounds.max()))
        if not eligible.size:
            raise ValueError(
                f"No candidate can win: each has a failed fold, or a {self.metric!r} that is not "
                "finite. Run the search with error_score='raise' to see why."
            )
        aggregator = Aggregator.checked(self.alpha, self.method, self.n_draws, self.seed)
        return int(eligible[np.argmax(aggregator(scores[eligible]))])


def bmm_refit(
    metric: str = "score",
    *,
    alpha: float = 1.0,
    method: str = "exact",
    n_draws: int = 1000,
    random_state: RandomStateLike = None,
) -> BMMRefit:
    """Make a ``refit=`` for a search that picks the highest BMM of the folds' scores.

    A candidate with a failed fold never wins. Leave the search's ``error_score`` at NaN: a
    finite one makes a failure look like a score. As with any callable ``refit``, the search has
    no ``best_score_``.

    The halving searches and ``OptunaSearchCV`` never call a ``refit``, and pick by the mean.
    After a halving search, call the result on its ``cv_results_`` for the index of the last
    round's winner. With Optuna, use :func:`bmm_cross_val_score` as the objective.

    Parameters
    ----------
    metric : str, default="score"
        The scorer's name, when the search has several.
    alpha, method, n_draws, random_state : optional
        As in :func:`bmm`. All candidates share their draws.

    Returns
    -------
    BMMRefit
        A picklable callable for ``GridSearchCV`` or ``RandomizedSearchCV``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_bmm import bmm_refit
    >>> search = GridSearchCV(Ridge(), {"alpha": [0.1, 100.0]}, refit=bmm_refit())
    >>> search.fit(*load_diabetes(return_X_y=True)).best_params_
    {'alpha': 0.1}
    """
    if not isinstance(metric, str):
        raise ValueError(f"metric must be the name of one of the search's scorers; got {metric!r}.")
    checked = Aggregator.checked(alpha, method, n_draws, random_state)
    return BMMRefit(metric, checked.alpha, checked.method, checked.n_draws, checked.seed)
