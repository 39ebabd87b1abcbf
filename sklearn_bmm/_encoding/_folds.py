"""Which rows' targets may go into the encoding of each training row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._held_out import Splits, copied_rows, requested_splits
from .._tasks import Task, TrainingSet, group_codes

# With fewer, each level has fewer rows to learn from. With many more, a mean is so clearly lower
# where the row's own target is higher that deep trees read the target off it.
N_FOLDS = 10


@dataclass(frozen=True)
class Folds:
    """A row of fold f may learn from the rows that ``sources[f]`` marks.

    ``are_random`` holds if any row could stand for a new one: no ``cv``, groups or copies.
    ``repeats`` is the mean number of equal rows, if most new rows may repeat them too, and else 0.
    """

    of_row: NDArray
    sources: list[NDArray]
    are_random: bool = False
    repeats: float = 0.0

    @classmethod
    def partition(cls, of_row: NDArray, are_random: bool = False) -> "Folds":
        """Let each fold learn from all the others."""
        numbers, of_row = np.unique(of_row, return_inverse=True)
        return cls(of_row, [of_row != fold for fold in range(len(numbers))], are_random)

    @cached_property
    def have_an_order(self) -> bool:
        """Whether some rows must not learn from others even indirectly, as from the future."""
        pairs = enumerate(self.sources)
        return any(((self.of_row != fold) != sources).any() for fold, sources in pairs)


def make_folds(task: Task, cv: Any, data: TrainingSet, seed: int, n_folds: int = N_FOLDS) -> Folds:
    """Follow ``cv`` and the groups. Without them, shuffle, and keep copies of a row together."""
    n_rows = len(data.y)
    groups = None if data.groups is None else group_codes(data.groups, n_rows)
    if cv is not None:
        units = np.arange(n_rows) if groups is None else groups
        return _following(requested_splits(task, cv, data), units, n_folds)
    repeats = 0.0
    if groups is None and (copies := copied_rows(data)):
        groups = copies.groups
        repeats = 0.0 if copies.share_unseen > 0.5 else n_rows / (groups.max() + 1)
    rng = np.random.default_rng(seed)
    if groups is None:
        return Folds.partition(rng.permutation(n_rows) % n_folds, are_random=True)
    folds = Folds.partition((rng.permutation(groups.max() + 1) % n_folds)[groups])
    return replace(folds, repeats=repeats)


def _following(splits: Splits, units: NDArray, n_folds: int) -> Folds:
    """Give each row the first split that tests it. Rows of one of the ``units`` stay together."""
    n_rows = len(units)
    of_row = np.full(n_rows, -1)
    for number, (_, test) in reversed(list(enumerate(splits))):
        of_row[test] = number
    tests_each_once = sum(len(test) for _, test in splits) == n_rows and of_row.min() >= 0
    if tests_each_once and all(len(train) + len(test) == n_rows for train, test in splits):
        return Folds.partition(of_row * min(n_folds, len(splits)) // len(splits))

    sources = [np.isin(np.arange(n_rows), train) for train, _ in splits]
    # Rows that no split tests, as the first of a time series, learn from the earlier of their kind.
    untested = np.flatnonzero(of_row < 0)
    _, firsts, which = np.unique(units[untested], return_index=True, return_inverse=True)
    blocks = np.argsort(np.argsort(firsts))[which] * n_folds // max(len(firsts), 1)
    for block in np.unique(blocks):
        of_row[untested[blocks == block]] = len(sources)
        sources.append(np.isin(np.arange(n_rows), untested[blocks < block]))
    used, of_row = np.unique(of_row, return_inverse=True)
    return Folds(of_row, [sources[number] for number in used])
