"""The estimators around any averaging ensemble, trained or not."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from .._utils import RandomStateLike
from ._averaging import check_averages
from ._base import BaseBMMEnsemble, ensemble_random_state
from ._classifier import BaseBMMClassifier
from ._regressor import BaseBMMRegressor
from ._routing import show_score_request


class _BaseWrapper(BaseBMMEnsemble):
    """A BMM ensemble around the one in its parameter ``estimator``."""

    estimator: Any

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        super()._keep_parameters(arguments)
        show_score_request(self)

    @property
    def _is_frozen(self) -> bool:
        return isinstance(self.estimator, FrozenEstimator)

    def _template(self) -> Any:
        return self.estimator.estimator if self._is_frozen else self.estimator

    def _n_jobs_and_verbose(self) -> tuple[int | None, int]:
        return self.ensemble_.n_jobs if self.n_jobs is None else self.n_jobs, self.ensemble_.verbose

    def _new_ensemble(self) -> Any:
        check_averages(self._template(), self._task, self._is_frozen)
        if self._is_frozen:
            return self._template()
        ensemble = clone(self.estimator)
        # As attributes: the constructor of a subclass, and so its set_params, may not have them.
        if ensemble.n_jobs is None:
            ensemble.n_jobs = self.n_jobs
        if getattr(ensemble, "random_state", 0) is None:
            ensemble.random_state = ensemble_random_state(self.random_state)
        elif isinstance(getattr(ensemble, "random_state", None), np.random.RandomState):
            self._resume_random_state(ensemble)
        return self._with_own_requests(ensemble)

    def _resume_random_state(self, ensemble: Any) -> None:
        """Let a warm start go on from the last fit's state, which ``clone`` has rewound."""
        earlier = getattr(getattr(self, "ensemble_", None), "random_state", None)
        if ensemble.warm_start and isinstance(earlier, np.random.RandomState):
            ensemble.random_state = deepcopy(earlier)


class BMMEnsembleRegressor(BaseBMMRegressor, _BaseWrapper):
    """Aggregate the members of any averaging ensemble with the Bayesian median of means.

    Parameters
    ----------
    estimator : regressor
        A RandomForestRegressor, ExtraTreesRegressor, BaggingRegressor or unweighted
        VotingRegressor, which is cloned and fitted. Inside a
        :class:`sklearn.frozen.FrozenEstimator` it is used as it is: ``fit`` grows nothing, and
        ``alpha="auto"`` chooses on the rows given to it, which the ensemble must not have seen.
    alpha : float, "auto" or "oob", default=1.0
        From 0, the median of the members, to ``numpy.inf``, their mean. ``"auto"`` chooses it
        together with the pooling on held-out rows; for the least error, also set ``trend="auto"``.
        ``"oob"`` chooses alpha alone, on the out-of-bag rows.
    method : {"sample", "exact", "approx"}, default="sample"
        How the BMM is computed; see :func:`bmm`.
    n_draws : int, default=1000
        Number of weight vectors for ``"sample"``, limited as in :class:`BMMRandomForest`.
    oob_loss : {"squared_error", "absolute_error"} or callable, default="squared_error"
        The loss by which alpha, the pooling and the trend are chosen. A callable maps
        ``(y_true, y_pred)`` to a loss per row.
    pool_size, pool_statistic, keep_distinct, trend, cv : optional
        As in :class:`BMMRandomForest`. Pooling and the trend need members that are trees.
    n_jobs : int, default=None
        Number of joblib workers for ``predict``, and for ``fit`` if the ensemble sets none.
        None uses the ensemble's.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draws, and the ensemble if that has no seed. None uses the ensemble's integer
        seed, if it has one.

    Attributes
    ----------
    ensemble_ : regressor
        The fitted ensemble.
    alpha_ : float
        The alpha in use. The other attributes are those of :class:`BMMRandomForest`;
        ``oob_score_`` is set when an ensemble that is not frozen has ``oob_score``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.ensemble import ExtraTreesRegressor
    >>> from sklearn.frozen import FrozenEstimator
    >>> from sklearn_bmm import BMMEnsembleRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> trained = ExtraTreesRegressor(20, random_state=0).fit(X[:300], y[:300])
    >>> upgraded = BMMEnsembleRegressor(FrozenEstimator(trained), alpha=0.1).fit(X[300:], y[300:])
    >>> upgraded.ensemble_ is trained
    True
    """

    def __init__(
        self,
        estimator: Any,
        *,
        alpha: float | str = 1.0,
        method: str = "sample",
        n_draws: int = 1000,
        oob_loss: str | Callable = "squared_error",
        pool_size: int | None = None,
        pool_statistic: str | None = None,
        keep_distinct: bool | None = None,
        trend: bool | str = False,
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
    ) -> None:
        self._keep_parameters(locals())


class BMMEnsembleClassifier(BaseBMMClassifier, _BaseWrapper):
    """Aggregate the probabilities of any averaging classifier with the Bayesian median of means.

    Parameters
    ----------
    estimator : classifier
        A RandomForestClassifier, ExtraTreesClassifier, BaggingClassifier or unweighted soft
        VotingClassifier, which is cloned and fitted. Inside a
        :class:`sklearn.frozen.FrozenEstimator` it is used as it is, and ``alpha="auto"`` chooses
        on the rows given to ``fit``, which it must not have seen.
    alpha, method, n_draws, oob_loss, pool_size, pool_statistic, keep_distinct, cv : optional
        As in :class:`BMMRandomForestClassifier`. Without out-of-bag rows, as for extra trees or a
        vote, the default ``"auto"`` costs five more fits.
    n_jobs, random_state : optional
        As in :class:`BMMEnsembleRegressor`.

    Attributes
    ----------
    ensemble_ : classifier
        The fitted ensemble. The other attributes are those of :class:`BMMRandomForestClassifier`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.ensemble import ExtraTreesClassifier
    >>> from sklearn_bmm import BMMEnsembleClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> model = BMMEnsembleClassifier(ExtraTreesClassifier(20), random_state=0).fit(X, y)
    >>> model.predict_proba(X[:3]).shape
    (3, 3)
    """

    def __init__(
        self,
        estimator: Any,
        *,
        alpha: float | str = "auto",
        method: str = "sample",
        n_draws: int = 1000,
        oob_loss: str | Callable = "brier",
        pool_size: int | None = None,
        pool_statistic: str | None = None,
        keep_distinct: bool | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
    ) -> None:
        self._keep_parameters(locals())
