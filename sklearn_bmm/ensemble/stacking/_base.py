"""The fit that both stacks share.

1. Plan the folds, and encode a raw table.
2. Fit each part on every fold, and keep its held-out predictions. Leave out one that fails.
3. Weigh the parts by those predictions.

Under time-ordered folds, step 2 is also done on each fold's past alone, and those forecasts stand
in for the held-out predictions.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from threading import Thread
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.parallel import Parallel
from sklearn.utils.validation import check_is_fitted

from ..._encoding import TableEncoder, checked_weights, encode_training_set, holds_only_numbers
from ..._folds import MANY_CLASSES, FoldPlan, ManyClasses, Splits, Task, TrainingSet, listed_cv
from ..._model import HoldsModel, Model, NewTable
from ..._tuning import WeightsEveryPart
from ..._utils import (
    FORMAT_VERSION,
    Floats,
    RandomStateLike,
    as_mixed_table,
    check_alpha,
    check_columns,
    check_format,
    check_n_jobs,
    columns_in_fit,
    count_rows,
    empty_columns,
    indexable,
    naming_bad_columns,
    to_seed,
    warn,
)
from ...aggregation import Aggregator, with_all_classes
from ._fold import OutOfTime
from ._model import Stack, as_numbers, mixed
from ._parts import BOOSTING, BUILT_IN, FOREST, KERNEL, PartFitter, TrainingTable
from ._weighing import is_held_out_by_all, weighed

_Stacking = TypeVar("_Stacking", bound="BaseStacking")

_N_FOLDS = 5  # scikit-learn's default
_MOST_FOLDS = 20  # more, as of leave-one-out, are merged into so many
_FEWEST_ROWS = 100  # to weigh the default parts on
_MOST_ROWS_FOR_A_KERNEL = 200_000  # since each of its folds stores its training rows
_ALLOWED_OVERRUN = 1.25


class BaseStacking(WeightsEveryPart, HoldsModel, BaseEstimator):
    """A subclass checks the target, and keeps the held-out predictions."""

    # False, or a search with a group splitter would ask whether groups is meant for us too.
    __metadata_request__fit: ClassVar = {"groups": False}

    _task: ClassVar[Task]
    _loss: ClassVar[str]
    _stack: dict[str, Any]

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

    def _held_out_results(
        self, stack: Stack, rows: TrainingTable, held_out: Floats, tested: Splits, seed: int
    ) -> tuple[Stack, dict[str, Any]]:
        """Return the finished stack, and the attributes that its held-out predictions give."""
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
        limit, alpha, asked = self._checked_limit(), check_alpha(self.alpha), self._asked_parts()
        check_n_jobs(self.n_jobs)
        data = self._training_set(X, y, sample_weight, groups)
        checked_weights(sample_weight, len(data.y))
        seed = to_seed(self.random_state) % 2**31
        needs_a_table = asked is None or any(isinstance(part, str) for part in asked.values())
        prepare = partial(self._prepared, seed=seed, needs_a_table=needs_a_table)
        plan = FoldPlan(self._task, data, listed_cv(self.cv))
        pasts = _pasts(data, plan)
        rows = prepare(replace(data, groups=None), None) if pasts else prepare(data, plan.cv)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # all the rows have given their own
            forecasters = [(prepare(past, None), test) for past, (_, test) in pasts]

        stack = _empty_stack(rows, alpha, seed)
        fitter = PartFitter(seed, self.n_jobs, Parallel(self.n_jobs), np.inf)
        parts, held_out, seconds = self._fit_parts(
            asked or _default_parts(rows), rows, forecasters, fitter, started + limit
        )
        names, mixture = weighed(held_out, data)
        stack = replace(stack, fitted_parts={name: parts[name] for name in names}, mixture=mixture)
        own = mixed([held_out[name][..., None] for name in names], mixture)[..., 0]
        tested = [split for _, split in pasts] or rows.splits
        stack, attributes = self._held_out_results(stack, rows, own, tested, seed)

        weights = dict(zip(names, mixture[0] / mixture[0].sum(), strict=True)) | {"stack": 1.0}
        seconds["stack"] = time.time() - started
        attributes["leaderboard_"] = self._leaderboard(
            data, held_out | {"stack": own}, weights, seconds
        )
        if seconds["stack"] > _ALLOWED_OVERRUN * limit:
            first = next(iter(parts))
            warn(
                f"fit took {seconds['stack']:.3g} s for time_limit={self.time_limit!r}, since it "
                f"must read the table and finish one part, and {first!r} took {seconds[first]:.3g} "
                "s. List a quicker part first in estimators."
            )
        self._keep(rows, stack, attributes)
        return self

    def _prepared(
        self, data: TrainingSet, cv: Any, seed: int, needs_a_table: bool
    ) -> TrainingTable:
        is_many = data.classes is not None and len(data.classes) > MANY_CLASSES
        plan = FoldPlan(ManyClasses() if is_many else self._task, data, cv)
        numbers = encoder = None
        # A user's estimators may take what is no table, such as a list of documents.
        with suppress(*(() if needs_a_table else (TypeError, ValueError))):
            found, comparing, reader = data, None, None
            if not holds_only_numbers(data.X, self.categorical_features):
                reader = TableEncoder(
                    categorical_features=self.categorical_features,
                    target_type="continuous" if data.classes is None else "multiclass",
                    cv=cv,
                    random_state=seed,
                )
                found, comparing = encode_training_set(reader, data, plan)
                found = replace(found, held_out_features=as_numbers(found.X_held_out))
            with naming_bad_columns(data.X):
                numbers, encoder = replace(found, X=as_numbers(found.X)), reader
            plan = comparing or plan.comparing(numbers.X)
        if numbers is None:
            plan = plan.comparing(np.arange(len(data.y))[:, None])
        if (n_rows := count_rows(indexable(data.X))) != len(data.y):
            raise ValueError(f"y must have an entry for each of {n_rows} rows; got {len(data.y)}.")
        n_folds = min(len(plan.splits or ()), _MOST_FOLDS) if cv is not None else _N_FOLDS
        splits = plan.splits_to_cross_fit(max(n_folds, 2), seed)
        return TrainingTable(
            data, numbers, encoder, plan, [s for s in splits if data.weights[s[0]].any()]
        )

    def _fit_parts(
        self,
        asked: dict[str, Any],
        rows: TrainingTable,
        forecasters: list,
        fitter: PartFitter,
        deadline: float,
    ) -> tuple[dict[str, Any], dict[str, Floats], dict[str, float]]:
        """Return by name the parts that finished, their held-out predictions, and all the times."""
        parts: dict[str, Any] = {}
        held_out, seconds, errors = {}, {}, {}
        for name, part in asked.items():
            started = time.time()
            # Only once there is a part to fall back on.
            own = replace(fitter, deadline=deadline) if parts else fitter
            try:
                work = partial(_fit_part, own, part, rows, forecasters, self.alpha)
                parts[name], held_out[name] = _by_deadline(work, own.deadline)
                outcome = "fitted"
            except OutOfTime:
                outcome = "out of time"
            except Exception as error:  # a user's estimator may raise anything
                errors[name] = error
                outcome = "failed"
            seconds[name] = time.time() - started
            if self.verbose:
                sys.stderr.write(
                    f"[{type(self).__name__}] {name}: {outcome}, {seconds[name]:.1f}s\n"
                )
        reasons = [f"{name!r} ({type(error).__name__}: {error})" for name, error in errors.items()]
        if not parts:
            cause = next(iter(errors.values()))
            raise ValueError(f"Every part of the stack failed: {'; '.join(reasons)}") from cause
        for reason in reasons:
            warn(f"{type(self).__name__} left out the part {reason}.")
        return parts, held_out, seconds

    def _leaderboard(
        self, data: TrainingSet, held_out: dict[str, Floats], weights: dict, seconds: dict
    ) -> dict[str, NDArray]:
        rows = np.flatnonzero(is_held_out_by_all(held_out, data))
        losses = {}
        for name, own in held_out.items() if len(rows) else ():
            by_row = self._task.output_losses(self._loss, data, rows, own[rows]).mean(axis=1)
            losses[name] = np.average(by_row, weights=data.weights[rows])
        return {
            "name": np.array(list(seconds), dtype=object),
            "loss": np.array([losses.get(name, np.nan) for name in seconds]),
            "weight": np.array([weights.get(name, 0.0) for name in seconds]),
            "fit_time": np.array(list(seconds.values())),
        }

    def _keep(self, rows: TrainingTable, stack: Stack, attributes: dict[str, Any]) -> None:
        X = rows.given.X
        attributes["_empty_columns"] = None
        if rows.numbers is not None:
            attributes |= columns_in_fit(X, as_mixed_table(X, "fit").shape[1])
            attributes["_empty_columns"] = [] if rows.encoder else empty_columns(X)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        self.__dict__.update(attributes, _stack=dict(vars(stack)), format_version_=FORMAT_VERSION)
        self.n_outputs_ = rows.given.n_outputs

    def _build_model(self, params: dict[str, Any]) -> Model:
        check_is_fitted(self)
        if params:
            raise TypeError(f"A stack's predict takes no metadata; got {sorted(params)}.")
        return Stack(**self._stack)

    @contextmanager
    def _reading(self, X: Any, params: dict[str, Any]) -> Iterator[tuple[Model, NewTable]]:
        with super()._reading(X, params) as (model, table):
            if self._stack["is_a_table"] and self._stack["encoder"] is None:  # which would check
                check_columns(self, as_mixed_table(table.X, "predict"))
            yield model, table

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
        allowed = f"None, or a list of (name, estimator) and of names among {list(BUILT_IN)}"
        if not isinstance(self.estimators, list | tuple) or not self.estimators:
            raise ValueError(f"estimators must be {allowed}; got {self.estimators!r}.")
        parts: dict[str, Any] = {}
        for entry in self.estimators:
            is_built_in = isinstance(entry, str) and entry in BUILT_IN
            if not (is_built_in or _is_named_estimator(entry)):
                raise ValueError(f"estimators must be {allowed}; got {entry!r} in it.")
            name, part = (entry, entry) if is_built_in else entry
            if name in (*parts, "stack", *super().get_params(deep=False)) or "__" in name:
                raise ValueError(
                    "estimators must have names that differ from each other, from 'stack' and from "
                    f"the stack's parameters, with no '__'; got {name!r}."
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version_", FORMAT_VERSION), type(self).__name__)
        super().__setstate__(state)


def _is_named_estimator(entry: Any) -> bool:
    if not (isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)):
        return False
    return not isinstance(entry[1], type) and all(
        hasattr(entry[1], n) for n in ("fit", "get_params")
    )


def _default_parts(rows: TrainingTable) -> dict[str, str]:
    """Where most new rows repeat a training row, only the forest gives those their own target."""
    n_rows, classes = np.count_nonzero(rows.given.weights), rows.given.classes
    if n_rows < _FEWEST_ROWS or rows.plan.share_unseen <= 0.5:
        return {FOREST: FOREST}
    is_slow = {
        KERNEL: n_rows > _MOST_ROWS_FOR_A_KERNEL,
        BOOSTING: classes is not None and len(classes) > MANY_CLASSES,  # it grows a tree for each
    }
    return {name: name for name in BUILT_IN if not is_slow.get(name)}


def _empty_stack(rows: TrainingTable, alpha: float, seed: int) -> Stack:
    data = rows.given
    draws = Aggregator(alpha, "sample", seed=seed).draw_weights(max(len(rows.splits), 1))
    spreads = data.columns[data.weights > 0].std(axis=0) if data.classes is None else None
    is_a_table = rows.numbers is not None
    return Stack({}, [], alpha, draws, rows.encoder, is_a_table, data.classes, spreads, [])


def _pasts(data: TrainingSet, plan: FoldPlan) -> list[tuple[TrainingSet, tuple[NDArray, NDArray]]]:
    """Return each time-ordered fold's training set, with its rows and those that it first tests."""
    pasts = []
    is_left = np.ones(len(data.y), dtype=bool)
    for train, test in plan.splits if plan.splits and plan.is_ordered else ():
        if is_left[test].any() and data.weights[train].any():
            past = data.subset(train)
            classes = None if data.classes is None else np.unique(past.y)
            pasts.append((replace(past, classes=classes), (train, test[is_left[test]])))
            is_left[test] = False
    return pasts


def _fit_part(
    fitter: PartFitter,
    part: Any,
    rows: TrainingTable,
    forecasters: list[tuple[TrainingTable, NDArray]],
    alpha: float,
) -> tuple[dict[str, Any], Floats]:
    fitted, held_out = fitter.fit(part, rows)
    if forecasters:
        held_out = np.full(held_out.shape, np.nan)
    for past, test in forecasters:
        small = _empty_stack(past, alpha, fitter.seed)
        small = replace(small, fitted_parts={"": fitter.fit(part, past)[0]}, mixture=[np.ones(1)])
        found = small.predict(NewTable(rows.given.subset(test).X, None, verbose=0))[..., 0]
        if small.classes is not None:
            found = with_all_classes(found, small.classes, rows.given.classes)
        held_out[test] = found
    return fitted, held_out


def _by_deadline(work: Callable[[], Any], deadline: float) -> Any:
    """Wait for the work until the deadline. Python cannot stop it, so it ends its fold unseen."""
    if deadline == np.inf:
        return work()
    config, outcome = get_config(), []

    def run() -> None:
        try:
            with config_context(**config):
                outcome.append(work())
        except Exception as error:
            outcome.append(error)

    if (left := deadline - time.time()) > 0:
        thread = Thread(target=run, name=__package__, daemon=True)
        thread.start()
        thread.join(left)
    result = outcome[0] if outcome else OutOfTime()
    if isinstance(result, Exception):
        raise result
    return result
