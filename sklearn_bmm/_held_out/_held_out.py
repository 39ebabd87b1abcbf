"""The candidates' predictions for a sample of held-out rows: from one ensemble, or from folds."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .._members import Answer
from .._nodes import NodeValues, Pooling
from .._predictor import Baseline, Trend
from .._tasks import TrainingSet, group_codes
from .._utils import Floats
from ._fold import Fold
from ._space import SearchSpace

_MOST_BLOCKS = 10


class HeldOut:
    """``rows`` numbers the training rows that are predicted; with repeated folds, one may recur.

    Out-of-bag rows count as a single fold. Real ones have a function in ``regrow`` to remake them.
    """

    def __init__(
        self,
        space: SearchSpace,
        data: TrainingSet,
        folds: list[Fold],
        regrow: Sequence[Callable[[], Fold]] = (),
    ) -> None:
        self.space, self.data, self._folds, self._regrow = space, data, folds, regrow
        self.rows = np.concatenate([fold.rows for fold in folds])
        self.informative = np.concatenate([fold.informative for fold in folds])

    @property
    def has_folds(self) -> bool:
        return bool(self._regrow)

    @property
    def is_live(self) -> bool:
        """Tell whether every fold still has its ensemble."""
        return all(fold.is_live for fold in self._folds)

    def live_folds(self) -> Iterator[tuple[slice, Fold]]:
        """Yield each fold with its ensemble, and its places in ``rows``."""
        start = 0
        for number, fold in enumerate(self._folds):
            places = slice(start, start := start + len(fold.rows))
            yield places, fold if fold.is_live else self._regrow[number]()

    def splits(self) -> list[tuple[NDArray, NDArray]]:
        """Give each fold's rows, and those that its ensemble was grown on."""
        return [(fold.rows, fold.train) for fold in self._folds]

    def blocks(self) -> NDArray | None:
        """Number the rows that must be left out together, by the first fold that tests them."""
        if not self.has_folds:
            return None
        numbers = np.repeat(np.arange(len(self._folds)), [len(fold.rows) for fold in self._folds])
        _, firsts, which = np.unique(self.rows, return_index=True, return_inverse=True)
        if len(self._folds) > 1:
            return numbers[firsts][which] % _MOST_BLOCKS
        groups = self.data.groups  # a single split: its groups, or stretches of its rows
        if groups is None:
            return which * _MOST_BLOCKS // len(firsts)
        return group_codes(groups, len(self.data.y))[self.rows] % _MOST_BLOCKS

    def around(self, trend: Trend, sums: Floats, corrections: Floats) -> "HeldOut":
        folds = []
        for (places, fold), first in zip(self.live_folds(), self._folds, strict=True):
            folds.append(fold.around(trend, sums, corrections[places]))
            if not first.is_live:
                folds[-1].release()
        return HeldOut(self.space, self.data, folds, self._regrow)

    @property
    def node_values(self) -> NodeValues | None:
        """Give the final ensemble's own, which folds do not have."""
        return None if self.has_folds else self._folds[0].node_values

    def release_tables(self) -> None:
        for fold in self._folds:
            if fold.is_live and fold.node_values:
                fold.node_values.release()

    def prepare(self, poolings: Iterable[Pooling], alphas: Floats) -> None:
        for fold in self._folds:
            fold.prepare(poolings, alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Give shape (alphas, rows, outputs)."""
        return np.concatenate([fold.predictions(pooling, alphas) for fold in self._folds], axis=1)

    def spread(self, chosen: Pooling) -> Floats:
        return np.concatenate([fold.spread(chosen) for fold in self._folds])

    def counts(self) -> NDArray:
        """Give the number of trees that missed each row."""
        return np.concatenate([fold.counts for fold in self._folds if fold.counts is not None])

    def baseline(self) -> Baseline:
        """Give the trend at each row, as if it had been fitted without that row."""
        return Baseline(*map(np.concatenate, zip(*(f.baseline for f in self._folds), strict=True)))

    def fold_quantiles(self, detrended: bool, pooling: Pooling) -> Floats:
        return np.concatenate([fold.quantiles(detrended, pooling) for fold in self._folds])

    def sorted_members(self, answers: list[Answer]) -> Floats:
        (fold,) = self._folds
        assert fold.walked is not None
        return fold.walked.sorted_members(answers)
