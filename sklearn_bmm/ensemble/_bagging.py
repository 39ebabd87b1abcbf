"""The bags of any regressor or classifier."""

from collections.abc import Callable
from typing import Any, ClassVar

from sklearn.ensemble import BaggingClassifier, BaggingRegressor

from .._utils import RandomStateLike
from ._base import BaseBMMEnsemble, ensemble_random_state, parameter_names
from ._classifier import BaseBMMClassifier
from ._regressor import BaseBMMRegressor


class _BaseBag(BaseBMMEnsemble):
    """A BMM ensemble with the parameters of the bag that it wraps."""

    _wrapped: ClassVar[type]

    def _template(self) -> Any:
        params = {name: getattr(self, name) for name in parameter_names(self._wrapped)}
        if params["max_samples"] is None:  # older versions spell their default 1.0 and refuse None
            del params["max_samples"]
        return self._wrapped(**params)

    def _new_ensemble(self) -> Any:
        bag = self._template().set_params(random_state=ensemble_random_state(self.random_state))
        return self._with_own_requests(bag)


class BMMBaggingRegressor(BaseBMMRegressor, _BaseBag):
    """A bag of regressors that predicts the Bayesian median of means of its members.

    It takes the parameters of :class:`sklearn.ensemble.BaggingRegressor`, which documents them
    in full, and fits the same members for the same ``random_state``.

    Parameters
    ----------
    estimator : regressor, default=None
        The member, which may be a Pipeline. None is a decision tree.
    n_estimators : int, default=10
        Number of members.
    max_samples : int or float, default=None
        Rows drawn for each member. None draws as many as there are.
    max_features : int or float, default=1.0
        Features drawn for each member.
    bootstrap : bool, default=True
        Whether rows are drawn with replacement.
    bootstrap_features : bool, default=False
        Whether features are drawn with replacement.
    oob_score : bool or callable, default=False
        Whether to score the out-of-bag BMM: with R², or with ``oob_score(y_true, y_pred)``.
    warm_start : bool, default=False
        Whether ``fit`` adds members to those of the last fit. It rules out ``oob_score`` and
        ``alpha="oob"``.
    n_jobs : int, default=None
        Number of joblib workers for ``fit`` and ``predict``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the members and the draws.
    verbose : int, default=0
        If positive, report the progress of ``fit`` and ``predict``.
    alpha : float, "auto" or "oob", default="auto"
        ``"auto"`` chooses it together with the pooling and the trend, on held-out rows, and keeps
        the targets' total. ``"oob"`` chooses alpha alone, on the out-of-bag rows. A number gives
        the paper's estimator: from 0, the median of the members, to ``numpy.inf``, their mean.
    method : {"sample", "exact", "approx"}, default="sample"
        How the BMM is computed; see :func:`bmm`.
    n_draws : int, default=1000
        Number of weight vectors for ``"sample"``, limited as in :class:`BMMRandomForest`.
    oob_loss : {"squared_error", "absolute_error"} or callable, default="squared_error"
        The loss by which alpha, the pooling and the trend are chosen. A callable maps
        ``(y_true, y_pred)`` to a loss per row.
    pool_size, pool_statistic, keep_distinct, trend, cv : optional
        As in :class:`BMMRandomForest`. Pooling and the trend need members that are trees.

    Attributes
    ----------
    ensemble_ : BaggingRegressor
        The fitted bag. ``estimators_``, ``estimators_samples_`` and ``estimators_features_``
        can be read from this estimator too.
    alpha_ : float
        The alpha in use. The other attributes are those of :class:`BMMRandomForest`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_bmm import BMMBaggingRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> bag = BMMBaggingRegressor(Ridge(), max_features=0.8, alpha=0.1, random_state=0)
    >>> bag.fit(X, y).predict(X[:3]).shape
    (3,)
    """

    _wrapped = BaggingRegressor

    def __init__(
        self,
        estimator: Any = None,
        n_estimators: int = 10,
        *,
        max_samples: float | None = None,
        max_features: float = 1.0,
        bootstrap: bool = True,
        bootstrap_features: bool = False,
        oob_score: bool | Callable = False,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
        alpha: float | str = "auto",
        method: str = "sample",
        n_draws: int = 1000,
        oob_loss: str | Callable = "squared_error",
        pool_size: int | None = None,
        pool_statistic: str | None = None,
        keep_distinct: bool | None = None,
        trend: bool | str | None = None,
        cv: Any = None,
    ) -> None:
        self._keep_parameters(locals())


class BMMBaggingClassifier(BaseBMMClassifier, _BaseBag):
    """A bag of classifiers whose probabilities are a Bayesian median of means of its members'.

    It takes the parameters of :class:`sklearn.ensemble.BaggingClassifier`, and fits the same
    members for the same ``random_state``.

    Parameters
    ----------
    estimator : classifier, default=None
        The member; None is a decision tree. One without ``predict_proba`` votes. Its
        ``class_weight`` also weights the held-out loss.
    n_estimators, max_samples, max_features, bootstrap, bootstrap_features : optional
        As in :class:`BMMBaggingRegressor`.
    warm_start, n_jobs, random_state, verbose : optional
        As in :class:`BMMBaggingRegressor`.
    oob_score, alpha, method, n_draws, oob_loss, cv : optional
        As in :class:`BMMRandomForestClassifier`.
    pool_size, pool_statistic, keep_distinct : optional
        As in :class:`BMMRandomForestClassifier`. Pooling needs members that are trees.

    Attributes
    ----------
    ensemble_ : BaggingClassifier
        The fitted bag. The other attributes are those of :class:`BMMRandomForestClassifier`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.neighbors import KNeighborsClassifier
    >>> from sklearn_bmm import BMMBaggingClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> bag = BMMBaggingClassifier(KNeighborsClassifier(), 20, random_state=0).fit(X, y)
    >>> bag.predict(X[::50]).tolist()
    [0, 1, 2]
    """

    _wrapped = BaggingClassifier

    def __init__(
        self,
        estimator: Any = None,
        n_estimators: int = 10,
        *,
        max_samples: float | None = None,
        max_features: float = 1.0,
        bootstrap: bool = True,
        bootstrap_features: bool = False,
        oob_score: bool | Callable = False,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
        alpha: float | str = "auto",
        method: str = "sample",
        n_draws: int = 1000,
        oob_loss: str | Callable = "brier",
        pool_size: int | None = None,
        pool_statistic: str | None = None,
        keep_distinct: bool | None = None,
        cv: Any = None,
    ) -> None:
        self._keep_parameters(locals())
