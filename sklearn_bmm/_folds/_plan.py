"""The one plan by which every part of a model holds rows out."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import (
    PredefinedSplit,
    RepeatedKFold,
    RepeatedStratifiedKFold,
    ShuffleSplit,
    StratifiedShuffleSplit,
    check_cv,
)
from sklearn.utils.metadata_routing import get_routing_for_object

from .._utils import Floats, check_integer, indexable
from ._comparison import PairedComparison
from ._duplicates import Duplicates, find_duplicates, numbered
from ._tasks import Errors, Task
from ._training_set import TrainingSet, group_codes

Splits: TypeAlias = list[tuple[NDArray, NDArray]]  # the rows to train on, and those to test

N_FOLDS = 5  # scikit-learn's default
_SHUFFLING = RepeatedKFold, RepeatedStratifiedKFold, ShuffleSplit, StratifiedShuffleSplit


class FoldPlan:
    """Which rows are held out together, by ``cv``, by ``data.groups`` or as duplicates.

    With none of these, any row may be held out alone, and a forest uses its out-of-bag rows.

    Attributes
    ----------
    splits : list or None
        The folds that ``cv`` or the groups ask for.
    are_rows_dependent : bool
        Whether they say that a new row is less like the training rows than those are alike.
    """

    def __init__(self, task: Task, data: TrainingSet, cv: Any = None) -> None:
        self.task = task
        self._data = data
        self.cv = cv
        is_asked = cv is not None or data.groups is not None
        self.splits = _requested_splits(task, cv, data) if is_asked else None
        self._shuffles = isinstance(cv, _SHUFFLING) or bool(getattr(cv, "shuffle", False))
        self.are_rows_dependent = data.groups is not None or (is_asked and not self._shuffles)

    def comparing(self, X: Any) -> "FoldPlan":
        """Return the plan that looks for duplicates in X, a table of numbers for the same rows."""
        plan = copy(self)
        plan._data = replace(self._data, X=X)
        return plan

    @cached_property
    def duplicates(self) -> Duplicates | None:
        """They are looked for once, and only if a part asks."""
        return find_duplicates(self._data)

    @cached_property
    def groups(self) -> NDArray | None:
        """Number the rows that must stay together: the user's groups, or else duplicates."""
        if self._data.groups is not None:
            return group_codes(self._data.groups, len(self._data.y))
        return self.duplicates.groups if self.splits is None and self.duplicates else None

    @property
    def share_unseen(self) -> float:
        """The share of new rows that are like held-out ones. The others repeat a training row."""
        return self.duplicates.share_unseen if self.splits is None and self.duplicates else 1.0

    @cached_property
    def is_ordered(self) -> bool:
        """Whether the folds only look forward, as in time: none learns from those it teaches."""
        if self.splits is None or self._shuffles:
            return False
        if len(self.splits) == 1:  # which could as well be a random one
            train, test = self.splits[0]
            return self._data.groups is None and bool(len(train)) and train.max() < test.min()
        return not any(
            np.isin(later[1], earlier[0]).any() and np.isin(earlier[1], later[0]).any()
            for earlier, later in pairwise(self.splits)
        )

    def in_order_of(self, times: Floats) -> "FoldPlan":
        """Return the plan whose splitter has seen the rows sorted by these ``times``."""
        order = np.argsort(times, kind="stable")
        data = self._data.with_rows(order)
        plan = copy(self)
        plan.splits = [
            (np.sort(order[train]), np.sort(order[test]))
            for train, test in _requested_splits(self.task, self.cv, data)
        ]
        return plan

    def unordered(self) -> "FoldPlan":
        """Return the plan of the model that will forecast. Ordered folds only score that."""
        plan = FoldPlan(self.task, replace(self._data, groups=None))
        plan.are_rows_dependent = True
        return plan

    def comparison(self, rows: NDArray, weights: Floats) -> PairedComparison:
        """Return the paired test on these rows, in which a group counts as one observation."""
        return PairedComparison(weights, rows if self.groups is None else self.groups[rows])

    def splits_to_forecast(self) -> Splits:
        """Return each ordered fold that can learn, with the rows that it is the first to test."""
        weights = self._data.weights
        splits = [(train, test) for train, test in self.splits or [] if weights[train].any()]
        return _testing_each_once(splits, len(weights))

    def splits_to_cross_fit(self, n_folds: int, seed: int) -> Splits:
        """Return splits that test every row once, for a part that must predict them all.

        A row belongs to the first split of ``cv`` that tests it. The other rows are dealt into
        ``n_folds``, group by group.
        """
        n_rows = len(self._data.y)
        asked = [] if self.cv is None else self.splits or []
        if len(asked) > n_folds and all(len(train) + len(test) == n_rows for train, test in asked):
            blocks = np.array_split(np.arange(len(asked)), n_folds)  # as for leave-one-out
            tests = [np.unique(np.concatenate([asked[k][1] for k in block])) for block in blocks]
            if sum(map(len, tests)) == n_rows:
                asked = [(np.setdiff1d(np.arange(n_rows), test), test) for test in tests]
        splits = _testing_each_once(asked, n_rows)
        left = np.flatnonzero(fold_of_each_row(splits, n_rows) == len(splits))
        if not len(left):
            return splits
        units = numbered(left if self.groups is None else self.groups[left])
        n_units = units.max() + 1
        if self.is_ordered:  # the first rows of a series learn from the earlier of their kind
            blocks = units * n_folds // n_units
            return splits + [(left[blocks < k], left[blocks == k]) for k in np.unique(blocks)]
        folds = np.full(n_rows, -1)
        order = np.random.default_rng(seed).permutation(n_units)
        if self._data.classes is not None:  # dealt class by class, each fold gets its share
            labels = self._data.y[left[np.unique(units, return_index=True)[1]]]
            order = order[np.argsort(labels[order], kind="stable")]
        folds[left] = (np.argsort(order) % n_folds)[units]
        masks = (folds == fold for fold in np.unique(folds[left]))
        return splits + [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]

    def for_errors(self, errors: TrainingSet, has_error: NDArray) -> "FoldPlan | None":
        """Return the plan for the ``errors`` of the marked rows, or None if it leaves no fold."""
        plan = copy(self)
        plan.task = Errors()
        plan._data = errors
        plan.duplicates = self.duplicates and self.duplicates._replace(
            groups=numbered(self.duplicates.groups[has_error])
        )
        vars(plan).pop("groups", None)
        if self.splits is None or has_error.all():
            return plan
        plan.cv = cv_for_rows(self.cv, has_error)
        try:  # afresh, or a fold might keep no row to learn from
            plan.splits = _requested_splits(plan.task, plan.cv, errors)
        except (ValueError, LookupError):  # a cv that stratifies, counts rows or reads columns
            plan.cv = plan.splits = cv_for_rows(self.splits, has_error)
        return plan if plan.splits else None


def _testing_each_once(splits: Splits, n_rows: int) -> Splits:
    """Leave each row to the first split that tests it."""
    kept = []
    is_left = np.ones(n_rows, dtype=bool)
    for train, test in splits:
        if is_left[test].any():
            kept.append((train, test[is_left[test]]))
            is_left[test] = False
    return kept


def fold_of_each_row(splits: Splits, n_rows: int) -> NDArray:
    """Return the number of the split that tests each row, or ``len(splits)`` if none does."""
    folds = np.full(n_rows, len(splits), np.min_scalar_type(len(splits)))
    for fold, (_, test) in enumerate(splits):
        folds[test] = fold
    return folds


def _requested_splits(task: Task, cv: Any, data: TrainingSet) -> Splits:
    """Give the folds that ``cv``, ``groups`` or both ask for."""
    n_rows = len(data.y)
    groups = data.groups
    n_units = n_rows if groups is None else int(group_codes(groups, n_rows).max()) + 1
    if groups is not None and np.ndim(groups) == 2:
        groups = np.asarray(groups).ravel()
    if groups is not None and n_units < 2:
        raise ValueError("groups must hold at least 2 groups to make folds of; got 1.")
    if cv is None or np.isscalar(cv):
        n_folds = min(N_FOLDS, n_units) if cv is None else check_integer("cv", cv, 2, n_units)
        return list(task.split(n_folds, data.targets, groups))
    if not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(f"cv must be an integer, a splitter or a list of splits; got {cv!r}.")
    if groups is not None and _ignores_groups(cv):
        raise ValueError(
            f"groups would go unused, since cv ({type(cv).__name__}) ignores them. Leave cv at "
            "None, or use a splitter such as GroupKFold."
        )
    rows = np.arange(n_rows)
    splits = check_cv(cv).split(indexable(data.X), data.targets, groups)
    return _checked(
        [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in splits if len(test)]
    )


def listed_cv(cv: Any) -> Any:
    """Return the splits as a list if ``cv`` only lists rows, and any other ``cv`` as it is."""
    if isinstance(cv, PredefinedSplit | type(check_cv([]))):
        return list(cv.split())
    return list(cv) if isinstance(cv, Iterator) else cv


def cv_for_rows(cv: Any, kept: NDArray) -> Any:
    """Return ``cv`` for the rows that a mask keeps. One that lists rows gets their new numbers."""
    cv = listed_cv(cv)
    if not isinstance(cv, list | tuple | np.ndarray):
        return cv
    all_rows = np.arange(len(kept))
    new_numbers = np.cumsum(kept) - 1

    def renumbered(listed: Any) -> NDArray:
        rows = all_rows[np.asarray(listed).tolist()]  # from numbers of any type, or from a mask
        return new_numbers[rows[kept[rows]]]

    splits = [(renumbered(train), renumbered(test)) for train, test in cv]
    return [(train, test) for train, test in splits if len(train) and len(test)]


def _ignores_groups(cv: Any) -> bool:
    """Tell whether it is certain that the splitter makes no use of ``groups``."""
    if not hasattr(cv, "split"):
        return True
    # Another library's splitter, or a subclass, may use groups without declaring it. Nothing public
    # tells whether a declaration is complete, so only scikit-learn's own are believed.
    declares = type(cv).__module__.startswith("sklearn.")
    return declares and not get_routing_for_object(cv).consumes("split", ["groups"])


def _checked(splits: Splits) -> Splits:
    """Refuse splits that test nothing, or that test their own training rows."""
    if not splits:
        raise ValueError("cv must give at least one split with rows to test; got none.")
    for train, test in splits:
        if shared := np.isin(test, train).sum():
            raise ValueError(f"cv must test rows that it does not train on; got {shared} in both.")
    return splits
