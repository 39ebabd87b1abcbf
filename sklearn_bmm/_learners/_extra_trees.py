"""The learners of a second forest, of extra trees on the held-out errors of the part before it.

That is Ghosal and Hooker's one-step boosting. Extra trees split at random, so they find other
things than the first part did.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor

from .._folds import MANY_CLASSES, TrainingSet, aims_at_the_mean, cross_fit
from .._model import Corrected, Model, Sum, corrected, within_room
from .._utils import Floats
from ._forest import fit_forest, rows_for_a_tree
from ._learner import FittedPart, Learner, can_build_on, joint_importances
from ._learning_rate import drifting_outputs, learning_rates
from ._table import TrainingTable

_FEWEST_TREES = 10  # of which three miss most rows, as a choice needs
_LEAF_SIZE = 2  # with leaves of one row, the trees would only repeat the noise
# Extra trees grow several times faster than the first forest's, and the interactions that they
# look for need rows.
_TIMES_AS_MANY_ROWS = 5
# A classifier's first forest tries only the root of the features' number at a split, and is fast.
# With more features than this, or with the regressor's five times the rows, the second would take
# most of the fit.
_MOST_FEATURES_OF_A_SPLIT = 30


class _SecondForest(NamedTuple):
    """It was fitted, as ``part``, to the ``errors`` of the rows that are marked.

    ``is_steady`` tells for each output whether those errors are free of drift.
    """

    estimator: Any
    part: FittedPart
    errors: TrainingSet
    has_error: NDArray
    is_steady: NDArray

    @property
    def model(self) -> Model:
        rows = np.packbits(self.has_error)
        return self.part.model.with_forests(lambda forest: replace(forest, trained_on=rows))

    def held_out(self, data: TrainingSet, offset: FittedPart) -> Floats:
        """Return a correction for every row, with 0 where it cannot hold the row out."""
        shape = len(data.y), self.errors.n_outputs
        is_wanted = np.isfinite(offset.held_out[:, 0]) & ~self.has_error
        everything = np.arange(len(data.y))
        splits = []
        for train, test in offset.splits or [(everything, everything)]:
            known = np.flatnonzero(np.isin(everything, train)[self.has_error])
            if len(known) and is_wanted[test].any():
                splits.append((known, test[is_wanted[test]]))
                is_wanted[test] = False

        def predict(_: int, known: NDArray, rows: NDArray) -> tuple[None, Floats]:
            found = self._grown_on(known).predict(data.subset(rows).X_held_out)
            return None, found.reshape(len(rows), -1)

        result = cross_fit(predict, splits, shape)[1]
        result[self.has_error] = self.part.held_out
        return np.nan_to_num(result)

    def _grown_on(self, known: NDArray) -> Any:
        """Return the forest, or its like without the other rows of a group or a fold."""
        if len(known) == len(self.errors.y):
            return self.estimator
        names = "alpha", "pool_size", "pool_statistic", "keep_distinct"
        chosen = {name: getattr(self.estimator, f"{name}_") for name in names}
        seen = self.errors.subset(known)
        forest = clone(self.estimator).set_params(cv=None, **chosen)
        return forest.fit(seen.X, seen.y, seen.sample_weight)


@dataclass(frozen=True)
class _ExtraTreesLearner(Learner):
    """``wrap`` makes a self-tuning estimator of the trees, given its ``cv`` and ``random_state``.

    ``n_estimators`` and ``max_samples`` are those of the first forest.
    """

    wrap: Callable[..., Any]
    n_estimators: int
    max_samples: float | None
    verbose: int

    def _fit_forest(
        self,
        table: TrainingTable,
        errors: Floats,
        is_steady: NDArray,
        times_the_rows: int,
        max_features: float,
    ) -> _SecondForest | None:
        """The ``errors`` have NaN where none is known."""
        data = table.data
        has_error = np.isfinite(errors).all(axis=1) & (data.weights > 0)
        rows = np.flatnonzero(has_error)
        targets = errors[rows, 0] if errors.shape[1] == 1 else errors[rows]
        groups = None if data.groups is None else np.asarray(data.groups).ravel()[rows]
        second = replace(data.subset(rows), y=targets, groups=groups)
        if not is_steady.any() or (folds := table.folds.for_errors(second, has_error)) is None:
            return None

        trees = ExtraTreesRegressor(
            max(self.n_estimators // 2, _FEWEST_TREES),
            bootstrap=True,
            min_samples_leaf=_LEAF_SIZE,
            max_features=max_features,
            max_samples=rows_for_a_tree(self.max_samples, len(rows), times_the_rows),
            verbose=self.verbose,
        )
        # Another seed, or each tree would draw the same rows as one of the first's.
        estimator = self.wrap(trees, cv=folds.cv, random_state=(table.seed + 1) % 2**32)
        part = fit_forest(estimator, second, folds, table.folds.task.calibrates)
        if part.scored_rows is None:
            return None
        second = replace(second, groups=folds.groups)
        return _SecondForest(estimator, part, second, has_error, is_steady)


@dataclass(frozen=True)
class ExtraTreesOnErrors(_ExtraTreesLearner):
    """For a regressor. Each output takes the correction at a learning rate of its own, or not."""

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart | None:
        if offset is None or not can_build_on(offset, table):
            return None
        data = table.data
        errors = data.columns - offset.held_out
        if offset.splits:  # which are costly to grow, so only the sample that was scored counts
            errors[np.setdiff1d(np.arange(len(errors)), cast(NDArray, offset.scored_rows))] = np.nan
        is_steady = _is_steady(table, offset, errors, may_drift=offset.splits is not None)
        second = self._fit_forest(table, errors, is_steady, _TIMES_AS_MANY_ROWS, 1.0)
        if second is None or second.part.model.calibrated_as() is None:
            return None

        targets = data.columns[data.weights > 0]
        limits = np.array([targets.min(axis=0), targets.max(axis=0)])
        rows = cast(NDArray, second.part.scored_rows)
        y = data.columns[second.has_error]
        rates = learning_rates(
            second.errors,
            rows,
            second.part.held_out,
            y,
            limits,
            bool(offset.splits),
            aims_at_the_mean(second.estimator.oob_loss),
        )
        rates[~is_steady] = 0
        if not rates.any():
            return None
        added = within_room(rates * second.held_out(data, offset), offset.held_out, *limits)
        importances = offset.importances, second.part.importances
        return replace(
            offset,
            model=Sum(offset.model, second.model, rates, limits),
            held_out=offset.held_out + added,
            importances=joint_importances([offset.held_out, added], importances),
            attributes=offset.attributes | {"correction_": second.estimator},
        )


@dataclass(frozen=True)
class ExtraTreesOnProbabilities(_ExtraTreesLearner):
    """For a classifier. The corrected probabilities are a part, which the mixer weighs."""

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart | None:
        data, folds = table.data, table.folds
        if offset is None or len(data.classes) > MANY_CLASSES:
            return None
        errors = data.truth - offset.held_out
        if len(data.classes) == 2:
            errors = errors[:, 1:]
        # The splines always have folds, in which rows that are sorted by class pass for drift.
        may_drift = folds.cv is not None and folds.are_rows_dependent
        is_steady = _is_steady(table, offset, errors, may_drift)
        if not is_steady.all():  # the probabilities add up to 1, so none is corrected alone
            return None
        n_features = min(table.X.shape[1], _MOST_FEATURES_OF_A_SPLIT)
        if (second := self._fit_forest(table, errors, is_steady, 1, n_features)) is None:
            return None

        corrections = second.held_out(data, offset)[..., None]
        held_out = corrected(offset.held_out[..., None], corrections, errors.shape[1])[..., 0]
        terms = [offset.held_out, held_out - offset.held_out]
        return replace(
            offset,
            model=Corrected(offset.model, second.model),
            held_out=held_out,
            importances=joint_importances(terms, [offset.importances, second.part.importances]),
        )


def _is_steady(table: TrainingTable, part: FittedPart, errors: Floats, may_drift: bool) -> NDArray:
    if not may_drift or part.scored_rows is None:
        return np.ones(errors.shape[1], dtype=bool)
    return ~drifting_outputs(
        replace(table.data, groups=table.folds.groups), part.scored_rows, errors
    )
