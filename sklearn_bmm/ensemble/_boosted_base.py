"""The fit that both boosted estimators share.

1. Plan the folds, and encode a raw table.
2. Fit the first forest.
3. Let the subclass add its other parts, among them a second forest on held-out errors.

With constraints or the Poisson loss, the model of ``_constrained.py`` replaces steps 2 and 3.
Under time-ordered folds, each fold is a small copy of that whole fit, on its own past.
"""

import warnings
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import sklearn
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._encoding import TableEncoder, encode_training_set, encoding_of, holds_only_numbers
from .._folds import FEWEST_ROWS, FoldPlan, Splits, Task, TrainingSet, listed_cv
from .._model import Encoded, HoldsModel, Model
from .._tuning import WeightsEveryPart, drifting_outputs
from .._utils import (
    FORMAT_VERSION,
    Floats,
    RandomStateLike,
    check_format,
    check_integer,
    check_n_jobs,
    columns_in_fit,
    empty_columns,
    is_integer,
    to_seed,
)
from ._constrained import Constrained, ConstrainedFit, signs_of_columns
from ._parts import FittedPart, ForestPart
from ._wrapper import BMMEnsembleRegressor

_Boosted = TypeVar("_Boosted", bound="BaseBoostedForest")

# From 1.9 on, scikit-learn takes a share of the weights' sum, and not of the rows.
_SHARES_ARE_OF_WEIGHTS = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9)
_FEWEST_TREES = 10  # of which three miss most rows, as a choice needs
_FEWEST_ERRORS = 3 * FEWEST_ROWS  # so that enough remain after folds and zero weights
# The second forest's extra trees split at random, so they find other things than the first did.
# With leaves of one row they would only repeat its noise.
_LEAF_SIZE = 2
_ROUNDS_FOR_A_TREE = 5  # the most, as a small tree grows much faster than a forest's


class Correction(NamedTuple):
    """A second forest, fitted as ``part`` to the ``errors`` of the rows that are marked.

    ``is_steady`` tells for each output whether those errors are free of drift.
    """

    estimator: BMMEnsembleRegressor
    part: FittedPart
    errors: TrainingSet
    has_error: NDArray
    is_steady: NDArray


class BaseBoostedForest(WeightsEveryPart, HoldsModel, BaseEstimator):
    """A subclass says which forest comes first, what is added to it, and how those compose."""

    # False, or a search with a group splitter would ask whether groups is meant for us too.
    __metadata_request__fit: ClassVar = {"groups": False}

    _task: ClassVar[Task]
    n_estimators: int
    max_samples: float | None
    oob_loss: str | Callable
    cv: Any
    random_state: RandomStateLike
    forest_: Any
    encoder_: TableEncoder | None
    # Defaults, for a subclass whose constructor sets only the parameters of version 0.5.
    categorical_features: Any = "from_dtype"
    monotonic_cst: Any = None
    _constrained: dict[str, Any] | None = None
    _empty_columns: Any = ()
    _names: NDArray | None = None  # which some versions of scikit-learn miss in polars

    def _first_forest(self, **params: Any) -> Any:
        raise NotImplementedError

    def _add_parts(self, data: TrainingSet, folds: FoldPlan, first: FittedPart) -> None:
        """Set the attributes of the other parts, and the held-out predictions of the whole."""
        raise NotImplementedError

    def _links(self, data: TrainingSet) -> list[str]:
        """Return those that a constrained model may take, or raise if the target allows none."""
        raise NotImplementedError

    def _keep_held_out(self, data: TrainingSet, held_out: Floats, splits: Splits) -> None:
        """Do as ``_add_parts`` for a constrained model."""
        raise NotImplementedError

    def _score_forecasts(self, data: TrainingSet, splits: Splits) -> None:
        """Replace all that was held out by what ``_copies_by_fold`` predict."""
        raise NotImplementedError

    def _model_of_numbers(self, params: dict[str, Any]) -> Model:
        raise NotImplementedError

    def _finished(self, model: Model) -> Model:
        """Add what comes last, around forests or a constrained model alike."""
        raise NotImplementedError

    def _importances_by_part(self) -> list[tuple[float, Floats]]:
        """Return each part's share in the predictions, and its importances."""
        raise NotImplementedError

    def _fit(self, data: TrainingSet) -> None:
        folds = FoldPlan(self._task_for(data), data, listed_cv(self.cv))
        fitted = copy(self)  # so that a refused refit loses nothing
        if folds.is_ordered and not self._tunes_on_forecasts(data):
            unordered = FoldPlan(self._task_for(data), replace(data, groups=None))
            unordered.are_rows_dependent = True
            fitted._fit_parts(replace(data, groups=None), unordered)
        else:
            fitted._fit_parts(data, folds)
        if folds.splits and folds.is_ordered:
            fitted._score_forecasts(data, folds.splits)
        self.__dict__.update(vars(fitted))

    def _task_for(self, data: TrainingSet) -> Task:
        return self._task

    def _tunes_on_forecasts(self, data: TrainingSet) -> bool:
        """Tell whether time-ordered folds also tune the final model, and not just score it."""
        return False

    def _fit_parts(self, data: TrainingSet, folds: FoldPlan) -> None:
        signs = signs_of_columns(self.monotonic_cst, data.X)
        links = self._links(data) if self._is_constrained(data) else []
        self.encoder_ = self.forest_ = self._constrained = None
        if not holds_only_numbers(data.X, self.categorical_features):
            self.encoder_ = TableEncoder(
                categorical_features=self.categorical_features,
                target_type="continuous" if data.classes is None else "multiclass",
                cv=folds.cv,
                random_state=self.random_state,
            )
            data, folds = encode_training_set(self.encoder_, data, folds, signs)
            signs = None if signs is None else encoding_of(self.encoder_).on_first_features(signs)
        self.format_version_ = FORMAT_VERSION
        if links:
            self._fit_constrained(data, folds, links, signs)
        else:
            self._fit_forests(data, folds)
        self._empty_columns = empty_columns(data.X)
        self._names = columns_in_fit(data.X, self.n_features_in_).get("feature_names_in_")

    def _fit_forests(self, data: TrainingSet, folds: FoldPlan) -> None:
        self.forest_ = self._first_forest(
            n_estimators=self.n_estimators,
            max_samples=self._rows_for_a_tree(data),
            oob_loss=self.oob_loss,
            cv=folds.cv,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            verbose=self.verbose,
        )
        first = ForestPart(self.forest_, self._task.calibrates).fit(data, folds)
        self.n_outputs_ = self.forest_.n_outputs_
        self._add_parts(data, folds, first)

    @property
    def _is_poisson(self) -> bool:
        return False

    def _is_constrained(self, data: TrainingSet) -> bool:
        return self._is_poisson or signs_of_columns(self.monotonic_cst, data.X) is not None

    def _fit_constrained(
        self, data: TrainingSet, folds: FoldPlan, links: list[str], signs: NDArray | None
    ) -> None:
        def losses_of(predictions: Floats) -> Floats:
            rows = np.arange(len(data.y))
            return self._task.output_losses(self.oob_loss, data, rows, predictions)[:, 0]

        check_n_jobs(self.n_jobs)
        most = self._rows_for_a_tree(data) or len(data.y)
        recipe = ConstrainedFit(
            data,
            folds,
            signs,
            losses_of=None if self._is_poisson else losses_of,
            n_rounds=_ROUNDS_FOR_A_TREE * check_integer("n_estimators", self.n_estimators, 1),
            most_rows=most if is_integer(most) else int(most * len(data.y)),
            seed=to_seed(self.random_state),
            label=f"[{type(self).__name__}] boosting" if self.verbose else None,
        )
        fitted, held_out = recipe.fit(links)
        self._constrained = fitted._asdict()
        self.n_outputs_ = 1
        self._keep_held_out(data, held_out, recipe.splits)

    def _copies_by_fold(
        self: _Boosted, data: TrainingSet, splits: Splits
    ) -> Iterator[tuple[_Boosted, NDArray]]:
        """Yield the model of each split's training rows, with the rows that it first tests."""
        is_left = np.ones(len(data.y), dtype=bool)
        for train, test in splits:
            rows = test[is_left[test]]
            if not (len(rows) and data.weights[train].any()):
                continue
            is_left[rows] = False
            past = data.subset(train)
            if data.classes is not None:
                past = replace(past, classes=np.unique(past.y))
            small = copy(self)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the final model has given its own
                small._fit_parts(past, FoldPlan(self._task_for(data), past))
                yield small, rows

    @staticmethod
    def _can_build_on(data: TrainingSet, folds: FoldPlan, first: FittedPart) -> bool:
        """Not if most new rows repeat a training row: the first forest has no error on those."""
        n_errors = int(np.count_nonzero(data.weights[np.isfinite(first.held_out[:, 0])]))
        return first.scored is not None and folds.share_unseen > 0.5 and n_errors >= _FEWEST_ERRORS

    def _fit_correction(
        self,
        data: TrainingSet,
        folds: FoldPlan,
        source: FittedPart,
        errors: Floats,
        *,
        may_drift: bool,
        oob_loss: str | Callable,
        times_the_rows: int,
        max_features: float,
    ) -> Correction | None:
        """Fit extra trees to the ``errors`` of a part, which have NaN where none is known."""
        has_error = np.isfinite(errors).all(axis=1) & (data.weights > 0)
        is_steady = np.ones(errors.shape[1], dtype=bool)
        if may_drift and source.scored_rows is not None:
            is_steady = ~drifting_outputs(
                replace(data, groups=folds.groups), source.scored_rows, errors
            )
        rows = np.flatnonzero(has_error)
        targets = errors[rows, 0] if errors.shape[1] == 1 else errors[rows]
        groups = None if data.groups is None else np.asarray(data.groups).ravel()[rows]
        second = replace(data.subset(rows), y=targets, groups=groups)
        if not is_steady.any() or (plan := folds.for_errors(second, has_error)) is None:
            return None

        trees = ExtraTreesRegressor(
            max(self.n_estimators // 2, _FEWEST_TREES),
            bootstrap=True,
            min_samples_leaf=_LEAF_SIZE,
            max_features=max_features,
            max_samples=self._rows_for_a_tree(second, times_the_rows),
            verbose=self.verbose,
        )
        # Another seed, or each tree would draw the same rows as one of the first's.
        seed = (to_seed(self.random_state) + 1) % 2**32
        estimator = BMMEnsembleRegressor(
            trees,
            alpha="auto",
            oob_loss=oob_loss,
            cv=plan.cv,
            n_jobs=self.n_jobs,
            random_state=seed,
        )
        part = ForestPart(estimator, self._task.calibrates).fit(second, plan)
        if part.scored is None:
            return None
        return Correction(
            estimator, part, replace(second, groups=plan.groups), has_error, is_steady
        )

    @staticmethod
    def _held_out_corrections(data: TrainingSet, source: FittedPart, fitted: Correction) -> Floats:
        """Return one for every row, with 0 where the second forest cannot hold the row out."""
        result = np.full((len(data.y), fitted.errors.n_outputs), np.nan)
        result[fitted.has_error] = fitted.part.held_out
        is_wanted = np.isfinite(source.held_out[:, 0]) & ~fitted.has_error
        everything = np.arange(len(data.y))
        for train, test in source.splits or [(everything, everything)]:
            rows = test[is_wanted[test]]
            known = np.flatnonzero(np.isin(everything, train)[fitted.has_error])
            if not (len(rows) and len(known)):
                continue
            is_wanted[rows] = False
            forest = fitted.estimator
            if len(known) < len(fitted.errors.y):  # it has seen others of the same group or fold
                names = "alpha", "pool_size", "pool_statistic", "keep_distinct"
                chosen = {name: getattr(forest, f"{name}_") for name in names}
                seen = fitted.errors.subset(known)
                forest = clone(forest).set_params(cv=None, **chosen)
                forest.fit(seen.X, seen.y, seen.sample_weight)
            result[rows] = forest.predict(data.subset(rows).X_held_out).reshape(len(rows), -1)
        return np.nan_to_num(result)

    def _rows_for_a_tree(self, data: TrainingSet, times: int = 1) -> Any:
        """Return a forest's ``max_samples``: ``times`` ours, or None if that is all the rows."""
        most = self.max_samples
        n_rows = len(data.y)
        is_share = isinstance(most, Real) and not is_integer(most) and 0 < float(most) <= 1
        if isinstance(most, bool) or not (
            most is None or is_share or (is_integer(most) and most > 0)
        ):
            raise ValueError(
                f"max_samples must be a positive integer, a share in (0, 1] or None; got {most!r}."
            )
        if most is None or times * most >= (1 if is_share else n_rows):
            return None
        if is_share and _SHARES_ARE_OF_WEIGHTS:
            return max(1, int(times * most * n_rows))
        return times * most

    def _build_model(self, params: dict[str, Any]) -> Model:
        check_is_fitted(self)
        if self._constrained and params:
            raise TypeError(
                f"{type(self).__name__}'s trees take no metadata; got {sorted(params)}."
            )
        constrained = self._constrained and Constrained(**self._constrained).model()
        model = self._finished(constrained or self._model_of_numbers(params))
        return model if self.encoder_ is None else Encoded(self.encoder_, model)

    @property
    def feature_importances_(self) -> Floats:
        """The parts' importances of the columns of X, each summed over its encoded features."""
        check_is_fitted(self)
        if self._constrained:
            importances = self._constrained["importances"].copy()
        else:
            importances = np.sum([s * own for s, own in self._importances_by_part()], axis=0)
        if self.encoder_ is None:
            return importances
        return encoding_of(self.encoder_).by_column(importances)

    @property
    def n_features_in_(self) -> int:
        """The number of columns in ``fit``."""
        return self._reader().n_features_in_

    @property
    def feature_names_in_(self) -> NDArray:
        """Their names, if X had them."""
        return self._reader().feature_names_in_ if self._names is None else self._names

    def _reader(self) -> Any:
        check_is_fitted(self)
        if self.encoder_ is not None:
            return self.encoder_
        return self._constrained["trees"] if self._constrained else self.forest_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version_", FORMAT_VERSION), type(self).__name__)
        if "forest_" in state:  # version 0.5 had no encoder
            state = {"encoder_": None} | state | {"format_version_": FORMAT_VERSION}
        super().__setstate__(state)


def fit_boosted(estimator: BaseBoostedForest, data: TrainingSet, folds: FoldPlan) -> None:
    """Fit it as a part of a larger model, on that model's checked numbers and plan of folds."""
    estimator._fit_parts(data, folds)
