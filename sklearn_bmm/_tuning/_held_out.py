"""The candidates' predictions for a sample of held-out rows: from one ensemble, or from folds."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .._members import Answer, AnswerBook, Pooling, Trend
from .._utils import Floats
from ._part import Part
from ._splits import group_codes
from ._training_set import TrainingSet
from ._trials import Trials

_MOST_BLOCKS = 10


class HeldOut:
    """``rows`` numbers the training rows that are predicted; with repeated folds, one may recur.

    For folds, ``regrow`` has a function for each part that makes it again.
    """

    def __init__(
        self,
        trials: Trials,
        data: TrainingSet,
        parts: list[Part],
        regrow: Sequence[Callable[[], Part]] = (),
    ) -> None:
        self.trials, self.data, self._parts, self._regrow = trials, data, parts, regrow
        self.rows = np.concatenate([part.rows for part in parts])
        self.informative = np.concatenate([part.informative for part in parts])

    @property
    def has_folds(self) -> bool:
        return bool(self._regrow)

    def live_parts(self) -> Iterator[tuple[slice, Part]]:
        """Yield each part with its ensemble, and its places in ``rows``."""
        start = 0
        for number, part in enumerate(self._parts):
            places = slice(start, start := start + len(part.rows))
            yield places, part if part.is_live else self._regrow[number]()

    def splits(self) -> list[tuple[NDArray, NDArray]]:
        """Give each part's rows, and those that its ensemble was grown on."""
        return [(part.rows, part.train) for part in self._parts]

    def blocks(self) -> NDArray | None:
        """Number the rows that must be left out together, by the first fold that tests them."""
        if not self.has_folds:
            return None
        folds = np.repeat(np.arange(len(self._parts)), [len(part.rows) for part in self._parts])
        _, firsts, which = np.unique(self.rows, return_index=True, return_inverse=True)
        if len(self._parts) > 1:
            return folds[firsts][which] % _MOST_BLOCKS
        groups = self.data.groups  # a single split: its groups, or stretches of its rows
        if groups is None:
            return which * _MOST_BLOCKS // len(firsts)
        return group_codes(groups, len(self.data.y))[self.rows] % _MOST_BLOCKS

    def around(self, trend: Trend, values: Floats, corrections: Floats) -> "HeldOut":
        parts = []
        for (places, part), first in zip(self.live_parts(), self._parts, strict=True):
            parts.append(part.around(trend, values, corrections[places]))
            if not first.is_live:
                parts[-1].release()
        return HeldOut(self.trials, self.data, parts, self._regrow)

    @property
    def book(self) -> AnswerBook | None:
        """Give the final ensemble's own, which folds do not have."""
        return None if self.has_folds else self._parts[0].book

    def prepare(self, poolings: Iterable[Pooling], alphas: Floats) -> None:
        for part in self._parts:
            part.prepare(poolings, alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Give shape (alphas, rows, outputs)."""
        return np.concatenate([part.predictions(pooling, alphas) for part in self._parts], axis=1)

    def spread(self, chosen: Pooling) -> Floats:
        return np.concatenate([part.spread(chosen) for part in self._parts])

    def counts(self) -> NDArray:
        """Give the number of trees that missed each row."""
        return np.concatenate([part.counts for part in self._parts if part.counts is not None])

    def offsets(self) -> Floats:
        """Give the trend at each row, as if it had been fitted without that row."""
        return np.concatenate([part.offsets for part in self._parts])

    def fold_quantiles(self, detrended: bool, pooling: Pooling) -> Floats:
        return np.concatenate([part.quantiles(detrended, pooling) for part in self._parts])

    def sorted_members(self, answers: list[Answer]) -> Floats:
        (part,) = self._parts
        return part.sorted_members(answers)
