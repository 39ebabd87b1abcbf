"""What both stacks share: their list of parts, their time limit and their leaderboard."""

import time
from numbers import Real
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.parallel import Parallel

from .._folds import MANY_CLASSES, FoldPlan, TrainingSet
from .._learners import (
    Attempts,
    HistogramLearner,
    KernelLearner,
    Learner,
    Mixer,
    NetLearner,
    TrainingTable,
    UsersLearner,
    rows_as_given,
    rows_held_out_by_all,
)
from .._tuning import frozen_learner_in
from .._utils import RandomStateLike, check_alpha, warn
from ._boosted import BMMBoostedForest
from ._boosted_base import learner_of
from ._boosted_classifier import BMMBoostedForestClassifier
from ._composite import BaseComposite, FittedComposite, learner_for_remainders

_Stacking = TypeVar("_Stacking", bound="BaseStacking")

_FOREST = "forest"
_BY_FOLD: dict[str, type] = {
    "boosting": HistogramLearner,
    "kernel": KernelLearner,
    "net": NetLearner,
}
_BUILT_IN = _FOREST, *_BY_FOLD
_FEWEST_ROWS = 100  # to weigh the default parts on
_MOST_ROWS_FOR_A_KERNEL = 200_000  # since each of its folds stores its training rows
_ALLOWED_OVERRUN = 1.25


class BaseStacking(BaseComposite):
    """A subclass checks the target, and has the ``_mixer`` for it."""

    _stored_kind = "stack"
    _why_opaque = (
        "a stack, and cannot look into its parts. Fit a BMMBoostedForest or its classifier"
    )
    _mixer: ClassVar[Mixer]

    def __init__(
        self,
        estimators: Any = None,
        *,
        cv: Any = None,
        alpha: float = 1.0,
        time_limit: float | None = None,
        categorical_features: Any = "from_dtype",
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.alpha = alpha
        self.time_limit = time_limit
        self.categorical_features = categorical_features
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _training_set(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> TrainingSet:
        raise NotImplementedError

    def fit(
        self: _Stacking,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: Any = None,
        *,
        groups: ArrayLike | None = None,
    ) -> _Stacking:
        """Fit every part on each fold, and weigh the parts on the held-out rows.

        If it raises, the estimator is left as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
            Training rows, which may hold text, dates and missing values.
        y : array-like of shape (n_samples,), or for a regressor (n_samples, n_outputs)
            Targets.
        sample_weight : array-like of shape (n_samples,), default=None
            For every part, and for the held-out rows. In a Pipeline, its last step gets them.
        groups : array-like of shape (n_samples,), default=None
            Rows that share a label are held out together.

        Returns
        -------
        self
            The fitted estimator.
        """
        started = time.time()
        limit = self._checked_limit()
        check_alpha(self.alpha)
        self._asked_parts()
        given = self._training_set(X, y, sample_weight, groups)
        attempts = Attempts(type(self).__name__, started + limit, self.verbose)
        fitted = self._fit(given, self._learners, self._mixer, attempts)

        seconds = attempts.seconds | {"stack": time.time() - started}
        if seconds["stack"] > _ALLOWED_OVERRUN * limit:
            first = next(iter(fitted.parts))
            warn(
                f"fit took {seconds['stack']:.3g} s for time_limit={self.time_limit!r}, since it "
                f"must read the table and finish one part, and {first!r} took {seconds[first]:.3g} "
                "s. List a quicker part first in estimators."
            )
        self._keep(fitted, {"leaderboard_": self._leaderboard(fitted, seconds)})
        return self

    def _table(self, given: TrainingSet, folds: FoldPlan, seed: int) -> TrainingTable:
        """A user's estimators may take what is no table, such as a list of documents."""
        try:
            return super()._table(given, folds, seed)
        except (TypeError, ValueError):
            asked = self._asked_parts()
            if asked is None or any(isinstance(part, str) for part in asked.values()):
                raise
        return rows_as_given(given, folds, seed)

    def _learners(self, table: TrainingTable) -> list[Learner]:
        settings = float(self.alpha), Parallel(self.n_jobs)
        learners: list[Learner] = []
        for name, part in (self._asked_parts() or _default_parts(table)).items():
            if not isinstance(part, str):
                learners.append(UsersLearner(name, *settings, part))
            elif part == _FOREST:
                kind = (
                    BMMBoostedForest if table.data.classes is None else BMMBoostedForestClassifier
                )
                learners.append(learner_of(kind(n_jobs=self.n_jobs), table))
            else:
                learners.append(_BY_FOLD[part](name, *settings))
        return learners

    def _for_remainders(self, table: TrainingTable) -> Learner | None:
        if table.data.classes is not None:
            return None
        return learner_for_remainders(BMMBoostedForest(n_jobs=self.n_jobs), table)

    def _leaderboard(
        self, fitted: FittedComposite, seconds: dict[str, float]
    ) -> dict[str, NDArray]:
        data, task = fitted.table.data, fitted.table.folds.task
        parts = fitted.parts | {"stack": fitted.whole}
        losses = {}
        if len(rows := rows_held_out_by_all(parts.values(), data)):
            for name, part in parts.items():
                by_row = task.output_losses(self._mixer.loss, data, rows, part.held_out[rows])
                losses[name] = np.average(by_row.mean(axis=1), weights=data.weights[rows])
        weights = fitted.shares | {"stack": 1.0}
        return {
            "name": np.array(list(seconds), dtype=object),
            "loss": np.array([losses.get(name, np.nan) for name in seconds]),
            "weight": np.array([weights.get(name, 0.0) for name in seconds]),
            "fit_time": np.array(list(seconds.values())),
        }

    def _checked_limit(self) -> float:
        limit = self.time_limit
        if limit is not None and (
            isinstance(limit, bool) or not (isinstance(limit, Real) and limit > 0)
        ):
            raise ValueError(
                f"time_limit must be None or a number of seconds above 0; got {limit!r}."
            )
        return np.inf if limit is None else float(limit)

    def _asked_parts(self) -> dict[str, Any] | None:
        """Check ``estimators``, and map each name to a built-in name or an estimator."""
        if self.estimators is None:
            return None
        allowed = f"None, or a list of (name, estimator) and of names among {list(_BUILT_IN)}"
        if not isinstance(self.estimators, list | tuple) or not self.estimators:
            raise ValueError(f"estimators must be {allowed}; got {self.estimators!r}.")
        parts: dict[str, Any] = {}
        for entry in self.estimators:
            is_built_in = isinstance(entry, str) and entry in _BUILT_IN
            if not (is_built_in or _is_named_estimator(entry)):
                raise ValueError(f"estimators must be {allowed}; got {entry!r} in it.")
            name, part = (entry, entry) if is_built_in else entry
            if name in (*parts, "stack", *super().get_params(deep=False)) or "__" in name:
                raise ValueError(
                    "estimators must have names that differ from each other, from 'stack' and from "
                    f"the stack's parameters, with no '__'; got {name!r}."
                )
            if not is_built_in and (frozen := frozen_learner_in(part)) is not None:
                raise ValueError(
                    f"estimators must be fitted anew on each fold, to be held out; got {name!r} "
                    f"with a frozen {type(frozen).__name__}, which may have seen these rows. Do "
                    "not freeze it, or if it saw other rows, add its predictions as a column."
                )
            parts[name] = part
        return parts

    def _named_estimators(self) -> dict[str, Any]:
        listed = self.estimators if isinstance(self.estimators, list | tuple) else ()
        return dict(filter(_is_named_estimator, listed))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Whether to add each named estimator, and its parameters as ``<name>__<parameter>``.

        Returns
        -------
        dict
            The values by name.
        """
        params = super().get_params(deep)
        for name, estimator in self._named_estimators().items() if deep else ():
            params[name] = estimator
            params |= {f"{name}__{key}": value for key, value in estimator.get_params().items()}
        return params

    def set_params(self: _Stacking, **params: Any) -> _Stacking:
        """Set any of the parameters that ``get_params`` gives.

        Parameters
        ----------
        **params : dict
            The values by name.

        Returns
        -------
        self
            The estimator.
        """
        self.estimators = params.pop("estimators", self.estimators)
        if new := {name: params.pop(name) for name in self._named_estimators() if name in params}:
            self.estimators = [
                (own[0], new.get(own[0], own[1])) if _is_named_estimator(own) else own
                for own in self.estimators
            ]
        return super().set_params(**params)


def _is_named_estimator(entry: Any) -> bool:
    if not (isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)):
        return False
    return not isinstance(entry[1], type) and all(
        hasattr(entry[1], n) for n in ("fit", "get_params")
    )


def _default_parts(table: TrainingTable) -> dict[str, str]:
    """Where most new rows repeat a training row, only the forest gives those their own target."""
    n_rows, classes = np.count_nonzero(table.data.weights), table.data.classes
    if n_rows < _FEWEST_ROWS or table.folds.share_unseen <= 0.5:
        return {_FOREST: _FOREST}
    is_slow = {
        "kernel": n_rows > _MOST_ROWS_FOR_A_KERNEL,
        "boosting": classes is not None and len(classes) > MANY_CLASSES,  # it grows a tree for each
    }
    return {name: name for name in _BUILT_IN if not is_slow.get(name)}
