"""What both stacks share: their list of parts, their time limit and their leaderboard."""

import time
import warnings
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.parallel import Parallel

from .._folds import MANY_CLASSES, FoldPlan, TrainingSet, cv_for_rows, listed_cv, sample_of
from .._learners import (
    FITTED,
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
from .._utils import check_alpha, from_records, to_seed, warn
from ._boosted_base import BaseBoostedForest, learner_of
from ._composite import BaseComposite, FittedComposite, held_out_attribute, learner_for_remainders
from ._time_limit import fit_in_time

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
    """A subclass checks the target, and has the ``_mixer`` and the ``_forest`` for it."""

    _stored_kind = "stack"

    estimators: Any
    alpha: float
    time_limit: float | None
    monotonic_cst: Any

    @property
    def _mixer(self) -> Mixer:
        raise NotImplementedError

    def _forest(self) -> BaseBoostedForest:
        """Return the estimator whose learners make the part "forest"."""
        raise NotImplementedError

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
        asked = self._asked_parts() or {}
        if all(isinstance(own, str) or len(own) > 2 for own in asked.values()):  # else they read X
            X = from_records(X)
        given = self._training_set(X, y, sample_weight, groups)
        shape: Any = getattr(given.X, "shape", ())
        fit = partial(self._fit_rows, given, listed_cv(self.cv))
        fitted, attempts, rows = fit_in_time(
            fit, len(given.y), shape[1] if len(shape) == 2 else 1, started + limit
        )

        seconds = attempts.seconds | {"stack": time.time() - started}
        if seconds["stack"] > _ALLOWED_OVERRUN * limit:
            warn(
                f"fit took {seconds['stack']:.3g} s for time_limit={self.time_limit!r}, since it "
                "must read the table and finish one part, and cannot stop your own estimator."
            )
        attributes: dict[str, Any] = {
            "leaderboard_": self._leaderboard(fitted, seconds, attempts.outcomes)
        }
        if len(rows) < len(given.y):
            attributes["leaderboard_"]["status"][-1] = (
                f"fitted on {len(rows):,} of {len(given.y):,} rows"
            )
            held_out = np.full((len(given.y), fitted.whole.held_out.shape[1]), np.nan)
            held_out[rows] = fitted.whole.held_out
            attributes |= held_out_attribute(given, held_out) | {"_training_record": None}
        self._keep(fitted, attributes)
        return self

    def _fit_rows(
        self, given: TrainingSet, cv: Any, n_rows: int, deadline: float | None
    ) -> tuple[tuple[FittedComposite, Attempts, NDArray], float]:
        """Fit a sample of the rows, as ``fit_in_time`` asks."""
        rows = np.arange(len(given.y))
        if n_rows < len(rows):
            rows = sample_of(given, n_rows, to_seed(self.random_state))
            cv = cv_for_rows(cv, np.isin(np.arange(len(given.y)), rows))
            given = given.with_rows(rows)
        attempts = Attempts(type(self).__name__, deadline or 0.0, self.verbose if deadline else 0)
        with warnings.catch_warnings():
            if deadline is None:  # a later fit gives its own
                warnings.simplefilter("ignore", UserWarning)
            fitted = self._fit(given, self._learners, self._mixer, attempts, cv)
        return (fitted, attempts, rows), time.time() - attempts.ended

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
        settings = float(self.alpha), Parallel(self.n_jobs), str(self._mixer.loss)
        forest = learner_of(self._forest(), table)  # which refuses a target that no part could take
        learners: list[Learner] = []
        for name, entry in (self._asked_parts() or _default_parts(table)).items():
            if not isinstance(entry, str):
                learners.append(
                    UsersLearner(name, *settings, entry[1], asks_for_numbers=len(entry) > 2)
                )
            else:
                learners.append(forest if entry == _FOREST else _BY_FOLD[entry](name, *settings))
        return learners

    def _for_remainders(self, table: TrainingTable) -> Learner | None:
        return learner_for_remainders(self._forest(), table)

    def _leaderboard(
        self, fitted: FittedComposite, seconds: dict[str, float], outcomes: dict[str, str]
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
            "status": np.array([outcomes.get(name, FITTED) for name in seconds], dtype=object),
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
        """Check ``estimators``, and map each name to its entry."""
        if self.estimators is None:
            return None
        allowed = (
            f"None, or a list of names among {list(_BUILT_IN)}, of (name, estimator) and of "
            "(name, estimator, 'encoded')"
        )
        if not isinstance(self.estimators, list | tuple) or not self.estimators:
            raise ValueError(f"estimators must be {allowed}; got {self.estimators!r}.")
        parts: dict[str, Any] = {}
        for entry in self.estimators:
            is_built_in = isinstance(entry, str) and entry in _BUILT_IN
            if not (is_built_in or _is_named_estimator(entry)):
                raise ValueError(f"estimators must be {allowed}; got {entry!r} in it.")
            name, part = (entry, entry) if is_built_in else entry[:2]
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
            parts[name] = entry
        return parts

    def _named_estimators(self) -> dict[str, Any]:
        listed = self.estimators if isinstance(self.estimators, list | tuple) else ()
        return {entry[0]: entry[1] for entry in listed if _is_named_estimator(entry)}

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
                (own[0], new.get(own[0], own[1]), *own[2:]) if _is_named_estimator(own) else own
                for own in self.estimators
            ]
        return super().set_params(**params)


def _is_named_estimator(entry: Any) -> bool:
    if not (isinstance(entry, list | tuple) and len(entry) in (2, 3) and isinstance(entry[0], str)):
        return False
    if len(entry) == 3 and not (isinstance(entry[2], str) and entry[2] == "encoded"):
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
