"""What one ensemble predicts for its held-out rows, computed when it is first asked for."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._nodes import NodeValues, Pooling
from .._predictor import Baseline, Trend, clipped, member_spread
from .._tasks import TrainingSet
from .._utils import Floats, batches
from ._space import SearchSpace
from ._unseen import Groups, UnseenRows
from ._walked import WalkedRows


class Fold:
    """The ``rows`` of ``data`` that an ensemble missed; it was grown on those in ``train``.

    Only trees have ``node_values``.
    """

    def __init__(
        self,
        space: SearchSpace,
        data: TrainingSet,
        *,
        rows: NDArray,
        train: NDArray,
        unseen: UnseenRows,
        node_values: NodeValues | None,
    ) -> None:
        self._space, self._data, self._unseen, self.node_values = space, data, unseen, node_values
        self.rows, self.train, self.informative = rows, train, unseen.informative()
        self.is_live = True
        self._shape = len(rows), unseen.members.n_outputs
        self.walked = WalkedRows(unseen) if node_values else None
        self.counts = self.walked.counts if self.walked else None
        self._trend: Trend | None = None
        self.baseline = Baseline.flat(*self._shape)
        self._predictions: dict[tuple[Pooling, float], Floats] = {}
        self._quantiles: dict[tuple[bool, Pooling], Floats] = {}
        self._spreads: dict[Pooling, Floats] = {}

    def around(self, trend: Trend, sums: Floats, corrections: Floats) -> "Fold":
        """Give the same with a trend, whose lines have these ``sums`` on all rows of ``data``."""
        assert self.node_values is not None
        fold, on_train = copy(self), trend.baseline(sums[self.train, :, None])
        fold.node_values = self.node_values.around(on_train.remove(self._data.columns[self.train]))
        fold._trend = trend
        fold.baseline = trend.baseline((sums[self.rows] + corrections)[..., None])
        fold._predictions, fold._spreads, fold._quantiles = {}, {}, dict(self._quantiles)
        return fold

    def prepare(self, poolings: Iterable[Pooling], alphas: Iterable[float]) -> None:
        """Predict with several poolings at once, which shares the aggregator's overhead."""
        alphas, known = list(alphas), self._predictions
        poolings = sorted(p for p in poolings if any((p, a) not in known for a in alphas))
        alphas = [a for a in alphas if any((p, a) not in known for p in poolings)]
        if self.is_live and self.node_values and self.node_values.are_large:
            poolings.sort(key=lambda pooling: pooling.statistic)  # they keep one table at a time
        if poolings:
            for some in batches(len(poolings), self.walked.answers_at_once if self.walked else 1):
                self._predict(poolings[some], alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Give shape (alphas, rows, outputs), NaN for a row that every member has seen."""
        self.prepare([pooling], alphas)
        return np.array([self._predictions[pooling, alpha] for alpha in alphas])

    def spread(self, chosen: Pooling) -> Floats:
        """Give the ``member_spread`` of the unpooled members, without the trend."""
        pooling = chosen.unpooled(has_trend=self._trend is not None)
        if pooling not in self._spreads:
            spread = self._spreads[pooling] = np.full((*self._shape, 3), np.nan)
            for places, values in self._groups([pooling]):
                spread[places] = member_spread(values)
        return self._spreads[pooling]

    def quantiles(self, detrended: bool, pooling: Pooling) -> Floats:
        """Give the ``sorted_members`` for quantiles of the ensemble's own training targets."""
        if (detrended, pooling) not in self._quantiles:
            values, walked = self.node_values, self.walked
            assert values is not None
            assert walked is not None
            y: Any = values.y if detrended else self._data.columns[self.train]
            tables = values.quantile_tables(y)
            for own in self._space.quantile_poolings:
                self._quantiles[detrended, own] = walked.sorted_members(
                    values.answers_from(tables, own)
                )
        return self._quantiles[detrended, pooling]

    def release(self) -> None:
        """Answer all that may be asked, and let go of the ensemble."""
        self.prepare(self._space.every_pooling, self._space.alphas)
        for pooling in self._space.poolings if self._space.task.calibrates else ():
            self.spread(pooling)
        for pooling in self._space.quantile_poolings:
            for detrended in {False, self._trend is not None}:
                self.quantiles(detrended, pooling)
        self.is_live = False
        del self._unseen, self.node_values, self.walked

    def _groups(self, poolings: list[Pooling]) -> Groups:
        if self.walked is None or self.node_values is None:
            return self._unseen.groups()
        return self.walked.groups(*map(self.node_values.answers, poolings))

    def _predict(self, poolings: list[Pooling], alphas: list[float]) -> None:
        space, (n_rows, n_outputs), members = self._space, self._shape, self._unseen.members
        result = np.full((len(alphas), n_rows, len(poolings), n_outputs), np.nan)
        for places, values in self._groups(poolings):
            values = values.reshape(-1, n_outputs, values.shape[2])
            for own, alpha in zip(result, alphas, strict=True):
                found = members.combine(space.aggregator_for(alpha, values.shape[2]), values)
                own[places] = found.reshape(len(places), -1, n_outputs)
        if self._trend:
            restored = self.baseline.restore(result.swapaxes(2, 3))
            result = clipped(restored, self._trend.limits).swapaxes(2, 3)
        result = space.task.aligned(result, members.ensemble, self._data)
        for row, column in np.ndindex(len(alphas), len(poolings)):
            self._predictions[poolings[column], alphas[row]] = result[row, :, column]
