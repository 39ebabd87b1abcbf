"""The estimators around any averaging ensemble, trained or not."""

from collections.abc import Callable
from copy import deepcopy
from inspect import getattr_static
from typing import Any

import numpy as np
from sklearn import ensemble as ensembles
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from .._folds import Task
from .._utils import RandomStateLike
from ._base import BaseBMMEnsemble, ensemble_random_state
from ._classifier import BaseBMMClassifier
from ._regressor import BaseBMMRegressor
from ._routing import show_score_request

_FAMILIES = ("RandomForest", "ExtraTrees", "Bagging", "Voting")


def check_averages(ensemble: Any, task: Task, frozen: bool) -> None:
    """Raise, with a way out, unless the ensemble predicts the plain mean of its members."""
    name = type(ensemble).__name__ if isinstance(ensemble, BaseEstimator) else repr(ensemble)
    allowed = [family + task.name.title() for family in _FAMILIES]
    if not any(_predicts_as(ensemble, getattr(ensembles, cls)) for cls in allowed):
        raise ValueError(
            f"estimator must be a {', '.join(allowed[:-1])} or unweighted {allowed[-1]}, frozen or "
            f"not; got {name}, which {_why_not(ensemble, task)}."
        )
    weights = getattr(ensemble, "weights", None)
    if weights is not None and (len(np.unique(weights)) > 1 or not np.any(weights)):
        raise ValueError(
            f"estimator must weight its members equally; got a weighted {name} with "
            f"weights={weights!r}."
        )
    if getattr(ensemble, "voting", "soft") != "soft":
        raise ValueError(
            f"estimator must average probabilities, with voting='soft'; got {name} with "
            f"voting={ensemble.voting!r}."
        )
    if frozen:
        check_is_fitted(ensemble)
        if isinstance(getattr(ensemble, "classes_", None), list):
            raise ValueError(
                f"estimator must have one output; got {name} with {len(ensemble.classes_)}. Put "
                "the wrapper in sklearn.multioutput.MultiOutputClassifier."
            )


def _predicts_as(ensemble: Any, cls: type) -> bool:
    """A subclass that predicts in its own way is not known to average."""
    methods = [name for name in ("predict", "predict_proba") if name in dir(cls)]
    return isinstance(ensemble, cls) and all(
        getattr_static(type(ensemble), name) is getattr_static(cls, name) for name in methods
    )


def _why_not(estimator: Any, task: Task) -> str:
    """Finish the sentence "got <name>, which ..."."""
    if hasattr(estimator, "steps"):
        return (
            "holds other steps too. Wrap only its last step, pipeline[-1], and put that after the "
            "others, pipeline[:-1], in a new Pipeline; if they are trained, freeze each part"
        )
    if hasattr(estimator, "refit"):
        return "is a search. Wrap its best_estimator_, or search over this wrapper"
    if isinstance(estimator, BaseEstimator):
        for kind, is_kind in (("classifier", is_classifier), ("regressor", is_regressor)):
            if kind != task.name and is_kind(estimator):
                return f"is a {kind}. Use BMMEnsemble{kind.title()}"
    return "is not a plain average of members"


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
        trend: bool | str | None = False,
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
