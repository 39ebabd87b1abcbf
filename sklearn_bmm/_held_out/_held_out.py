"""The candidates' predictions for a sample of held-out rows: from one ensemble, or from folds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._nodes import NodeValues, Pooling
from .._predictor import Baseline, Predictor, Trend
from .._tasks import TrainingSet, group_codes
from .._utils import Floats
from ._fold import Fold
from ._space import SearchSpace

_MOST_BLOCKS = 10  # the trend solves a linear system for each block and penalty


class HeldOut:
    """Several folds as one. Each method joins the results of the ``Fold`` method of its name.

    The out-of-bag rows count as a single fold. Real folds come with a function each in ``regrow``,
    which makes one again after it has let go of its ensemble.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        The numbers of the training rows that are predicted. With repeated folds, one may recur.
    informative : ndarray of bool of shape (n_rows,)
    """

    def __init__(
        self,
        space: SearchSpace,
        data: TrainingSet,
        folds: list[Fold],
        regrow: Sequence[Callable[[], Fold]] = (),
    ) -> None:
        self.space = space
        self.data = data
        self._folds = folds
        self._regrow = regrow
        self.rows = np.concatenate([fold.rows for fold in folds])
        self.informative = np.concatenate([fold.informative for fold in folds])

    @property
    def has_folds(self) -> bool:
        """Whether the rows were predicted by other ensembles than the final one."""
        return bool(self._regrow)

    @property
    def is_live(self) -> bool:
        """Whether every fold still has its ensemble."""
        return all(fold.is_live for fold in self._folds)

    @property
    def node_values(self) -> NodeValues | None:
        """Those of the final ensemble, which real folds do not have."""
        return None if self.has_folds else self._folds[0].node_values

    def live_folds(self) -> Iterator[tuple[slice, Fold]]:
        """Yield each fold's places in ``rows``, and the fold with its ensemble."""
        start = 0
        for number, fold in enumerate(self._folds):
            stop = start + len(fold.rows)
            yield slice(start, stop), fold if fold.is_live else self._regrow[number]()
            start = stop

    def splits(self) -> list[tuple[NDArray, NDArray]]:
        """Return the rows that each fold's ensemble was grown on, and its sample of test rows."""
        return [(fold.train, fold.rows) for fold in self._folds]

    def blocks(self) -> NDArray | None:
        """Number the rows that a trend must leave out together; None for one row at a time."""
        if not self.has_folds:
            return None
        _, firsts, which = np.unique(self.rows, return_index=True, return_inverse=True)
        if len(self._folds) > 1:  # by the first fold that tests a row
            sizes = [len(fold.rows) for fold in self._folds]
            fold_numbers = np.repeat(np.arange(len(sizes)), sizes)
            return fold_numbers[firsts][which] % _MOST_BLOCKS
        if self.data.groups is None:  # a single split is cut into stretches of rows, or by group
            return which * _MOST_BLOCKS // len(firsts)
        return group_codes(self.data.groups, len(self.data.y))[self.rows] % _MOST_BLOCKS

    def real_splits(self) -> list[tuple[NDArray, NDArray]] | None:
        """Return each fold's training rows and all its test rows, or None if out of bag."""
        return [(fold.train, fold.test) for fold in self._folds] if self.has_folds else None

    def fill_in(self, predictions: Floats, model: Predictor, trends: dict[int, Trend]) -> None:
        """Replace NaN at the folds' test rows beyond the sample.

        ``trends`` has the model's trend as fitted without each of the ``blocks``.
        """
        for number, fold in enumerate(self._folds):
            rows = fold.test[np.isnan(predictions[fold.test, 0])]
            if not len(rows):
                continue
            live = fold if fold.is_live else self._regrow[number]()
            blocks = np.full(len(rows), number)
            if len(self._folds) == 1 and self.data.groups is not None:
                blocks = group_codes(self.data.groups, len(self.data.y))[rows]
            for block in np.unique(blocks % _MOST_BLOCKS).tolist():
                some = rows[blocks % _MOST_BLOCKS == block]
                blind = replace(model, trend=trends.get(block, model.trend))
                predictions[some] = live.predict_others(some, blind)

    def around(self, trend: Trend, sums: Floats, left_out_shifts: Floats) -> "HeldOut":
        folds = []
        for (places, live), original in zip(self.live_folds(), self._folds, strict=True):
            folds.append(live.around(trend, sums, left_out_shifts[places]))
            if not original.is_live:
                folds[-1].finish()
        return HeldOut(self.space, self.data, folds, self._regrow)

    def prepare(self, poolings: Iterable[Pooling], alphas: Floats) -> None:
        for fold in self._folds:
            fold.prepare(poolings, alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        return np.concatenate([fold.predictions(pooling, alphas) for fold in self._folds], axis=1)

    def spread(self, chosen: Pooling) -> Floats:
        return np.concatenate([fold.spread(chosen) for fold in self._folds])

    def counts(self) -> NDArray:
        return np.concatenate([fold.counts for fold in self._folds if fold.counts is not None])

    def baseline(self) -> Baseline:
        return Baseline(
            shift=np.concatenate([fold.baseline.shift for fold in self._folds]),
            scale=np.concatenate([fold.baseline.scale for fold in self._folds]),
        )

    def target_quantiles(self, detrended: bool) -> dict[Pooling, Floats]:
        by_fold = [fold.target_quantiles(detrended) for fold in self._folds]
        return {key: np.concatenate([found[key] for found in by_fold]) for key in by_fold[0]}

    def quantiles_of(self, values: Floats) -> dict[Pooling, Floats]:
        """Only for the out-of-bag rows, whose ensemble was grown on all the rows."""
        (fold,) = self._folds
        return fold.quantiles_of(values)
