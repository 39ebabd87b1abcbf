"""The folds for ``alpha="auto"``, from ``cv`` and ``groups``."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from .._tasks import FEWEST_ROWS, Task, TrainingSet, group_codes
from .._utils import check_integer, indexable
from ._copies import count_distinct

Splits: TypeAlias = list[tuple[NDArray, NDArray]]

_N_FOLDS = 5  # scikit-learn's default


def requested_splits(task: Task, cv: Any, data: TrainingSet) -> Splits:
    """Give the folds that ``cv``, ``groups`` or both ask for."""
    n_rows = len(data.y)
    groups = data.groups
    n_units = n_rows if groups is None else int(group_codes(groups, n_rows).max()) + 1
    if groups is not None and np.ndim(groups) == 2:
        groups = np.asarray(groups).ravel()
    if groups is not None and n_units < 2:
        raise ValueError("groups must hold at least 2 groups to make folds of; got 1.")
    if cv is None or np.isscalar(cv):
        n_folds = min(_N_FOLDS, n_units) if cv is None else check_integer("cv", cv, 2, n_units)
        return list(task.split(n_folds, data.targets, groups, None))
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


def shuffled_splits(task: Task, data: TrainingSet, seed: int) -> Splits:
    """Give our own folds. Here ``groups`` can only number copies, and one row stands for each."""
    if data.groups is None:
        return list(task.split(_N_FOLDS, data.targets, None, seed % 2**32))
    firsts = np.unique(data.groups, return_index=True)[1]
    tests = [test for _, test in task.split(_N_FOLDS, data.targets[firsts], None, seed % 2**32)]
    masks = [np.isin(data.groups, test) for test in tests]
    return [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]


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


def too_few_for_folds(data: TrainingSet) -> bool:
    """Tell whether there are only a handful of rows, or copies of a handful."""
    return len(data.y) < _N_FOLDS * FEWEST_ROWS and count_distinct(data) < FEWEST_ROWS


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
