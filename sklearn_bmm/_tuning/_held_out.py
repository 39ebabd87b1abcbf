"""The candidates' predictions for a sample of held-out rows: from one ensemble, or from folds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._folds import TrainingSet, group_codes
from .._model import Baseline, Forest, Groups, Trend, UnseenRows, clipped, member_spread
from .._trees import NodeStatistics, Pooling
from .._utils import Floats, batches
from ._space import SearchSpace
from ._walked import WalkedRows

_MOST_BLOCKS = 10  # the trend solves a linear system for each block and penalty


class Fold:
    """The ``rows`` of ``data`` that an ensemble missed.

    They are a sample of the ``split``'s test rows, and it was grown on the training rows.

    Attributes
    ----------
    informative : ndarray of bool of shape (n_rows,)
        Whether enough members missed the row for the alphas to differ.
    baseline : Baseline
        The trend at each row, as if it had been fitted without that row's target.
    is_live : bool
        Whether it still has its ensemble. After ``finish`` it only repeats its results.
    node_values, walked, counts
        None unless the members are trees. ``counts`` is the number that missed each row.
    """

    def __init__(
        self,
        space: SearchSpace,
        data: TrainingSet,
        *,
        rows: NDArray,
        split: tuple[NDArray, NDArray],
        unseen: UnseenRows,
        node_statistics: NodeStatistics | None,
    ) -> None:
        self._space = space
        self._data = data
        self._unseen = unseen
        self._shape = len(rows), unseen.members.n_outputs
        self._trend: Trend | None = None
        self.rows = rows
        self.train, self.test = split
        self.informative = unseen.informative()
        self.baseline = Baseline.flat(*self._shape)
        self.is_live = True
        self.node_statistics = node_statistics
        self.walked = (
            WalkedRows(unseen, node_statistics, space.largest_size) if node_statistics else None
        )
        self.counts = self.walked.counts if self.walked else None
        self._predictions: dict[tuple[Pooling, float], Floats] = {}
        self._spreads: dict[Pooling, Floats] = {}
        self._quantiles: dict[bool, dict[Pooling, Floats]] = {}

    def around(self, trend: Trend, sums: Floats, left_out_shifts: Floats) -> "Fold":
        """Return the same fold with a trend.

        ``sums`` is ``trend.at`` all rows of ``data``. ``left_out_shifts`` is, for this fold's rows,
        what leaving their targets out would change in that.
        """
        assert self.node_statistics is not None
        on_train = trend.baseline(sums[self.train, :, None])
        fold = copy(self)
        fold.node_statistics = self.node_statistics.around(
            on_train.remove(self._data.columns[self.train])
        )
        fold.baseline = trend.baseline((trend.at(self._unseen.table) + left_out_shifts)[..., None])
        vars(fold).update(
            _trend=trend, _predictions={}, _spreads={}, _quantiles=dict(self._quantiles)
        )
        return fold

    def prepare(self, poolings: Iterable[Pooling], alphas: Iterable[float]) -> None:
        """Predict with all these candidates, which costs less than one at a time."""
        known = self._predictions
        alphas = list(alphas)
        poolings = [p for p in poolings if any((p, alpha) not in known for alpha in alphas)]
        alphas = [alpha for alpha in alphas if any((p, alpha) not in known for p in poolings)]
        if poolings:
            for some in batches(len(poolings), self.walked.poolings_at_once if self.walked else 1):
                self._predict(poolings[some], alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Return (n_alphas, n_rows, n_outputs), with NaN for a row that every member has seen."""
        self.prepare([pooling], alphas)
        return np.array([self._predictions[pooling, alpha] for alpha in alphas])

    def predict_others(self, rows: NDArray, model: Forest) -> Floats:
        """Predict any test rows as ``model`` would with this fold's ensemble."""
        members = self._unseen.members
        node_statistics = self.node_statistics
        if model.trend and node_statistics:
            train = self._data.subset(self.train)
            baseline = model.baseline(UnseenRows.given(members, train.X))
            assert baseline is not None
            node_statistics = node_statistics.around(baseline.remove(train.columns))
        model = replace(model, members=members, node_statistics=node_statistics, cache={})
        unseen = UnseenRows.given(members, self._data.subset(rows).X_held_out)
        return self._space.task.aligned(model.predict(unseen)[..., 0], members.ensemble, self._data)

    def spread(self, chosen: Pooling) -> Floats:
        """Return the ``member_spread`` of the unpooled members, without the trend."""
        pooling = chosen.unpooled(has_trend=self._trend is not None)
        if pooling not in self._spreads:
            spread = np.full((*self._shape, 3), np.nan)
            for places, values in self._groups([pooling]):
                spread[places] = member_spread(values)
            self._spreads[pooling] = spread
        return self._spreads[pooling]

    def quantiles_of(self, values: Floats) -> dict[Pooling, Floats]:
        """Return the ``sorted_members`` for the trees' quantiles of values by row of ``train``."""
        assert self.walked is not None
        reached = self.walked.reached
        tables = reached.quantile_tables(values)
        return {
            pooling: self.walked.sorted_members(reached.node_values_from(tables, pooling))
            for pooling in self._space.quantile_poolings
        }

    def target_quantiles(self, detrended: bool) -> dict[Pooling, Floats]:
        """Do the same for the ensemble's own training targets, or what the trend leaves of them."""
        if detrended not in self._quantiles:
            assert self.node_statistics is not None
            y = self.node_statistics.y if detrended else self._data.columns[self.train]
            assert y is not None
            self._quantiles[detrended] = self.quantiles_of(y)
        return self._quantiles[detrended]

    def finish(self) -> None:
        """Answer all that may be asked, and let go of the ensemble."""
        space = self._space
        self.prepare(space.every_pooling, space.alphas)
        if space.task.calibrates:
            for pooling in space.poolings:
                self.spread(pooling)
        if space.quantile_poolings:
            for detrended in {False, self._trend is not None}:
                self.target_quantiles(detrended)
        self.is_live = False
        del self._unseen, self.node_statistics, self.walked

    def _groups(self, poolings: list[Pooling]) -> Groups:
        if (
            self.walked is None or self.node_statistics is None
        ):  # then there is only the plain pooling
            return self._unseen.groups()
        reached = self.walked.reached
        return self.walked.groups(*(reached.node_values(self.node_statistics, p) for p in poolings))

    def _predict(self, poolings: list[Pooling], alphas: list[float]) -> None:
        members = self._unseen.members
        n_rows, n_outputs = self._shape
        result = np.full((len(alphas), n_rows, len(poolings), n_outputs), np.nan)
        for places, values in self._groups(poolings):
            n_unseen = values.shape[2]
            values = values.reshape(-1, n_outputs, n_unseen)
            for at_alpha, alpha in zip(result, alphas, strict=True):
                combined = members.combine(self._space.aggregator_for(alpha, n_unseen), values)
                at_alpha[places] = combined.reshape(len(places), -1, n_outputs)
        if self._trend:
            restored = self.baseline.restore(result.swapaxes(2, 3))
            result = clipped(restored, self._trend.limits).swapaxes(2, 3)
        result = self._space.task.aligned(result, members.ensemble, self._data)
        for row, column in np.ndindex(len(alphas), len(poolings)):
            self._predictions[poolings[column], alphas[row]] = result[row, :, column]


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
    def node_statistics(self) -> NodeStatistics | None:
        """Those of the final ensemble, which real folds do not have."""
        return None if self.has_folds else self._folds[0].node_statistics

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

    def fill_in(self, predictions: Floats, model: Forest, trends: dict[int, Trend]) -> None:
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
