"""What one ensemble predicts for its held-out rows, computed when it is first asked for."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._nodes import NodeValues, Pooling
from .._predictor import Baseline, Predictor, Trend, clipped, member_spread
from .._tasks import TrainingSet
from .._utils import Floats, batches
from ._space import SearchSpace
from ._unseen import Groups, UnseenRows
from ._walked import WalkedRows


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
        node_values: NodeValues | None,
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
        self.node_values = node_values
        self.walked = WalkedRows(unseen, node_values, space.largest_size) if node_values else None
        self.counts = self.walked.counts if self.walked else None
        self._predictions: dict[tuple[Pooling, float], Floats] = {}
        self._spreads: dict[Pooling, Floats] = {}
        self._quantiles: dict[bool, dict[Pooling, Floats]] = {}

    def around(self, trend: Trend, sums: Floats, left_out_shifts: Floats) -> "Fold":
        """Return the same fold with a trend.

        ``sums`` is ``trend.at`` all rows of ``data``. ``left_out_shifts`` is, for this fold's rows,
        what leaving their targets out would change in that.
        """
        assert self.node_values is not None
        on_train = trend.baseline(sums[self.train, :, None])
        fold = copy(self)
        fold.node_values = self.node_values.around(on_train.remove(self._data.columns[self.train]))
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
            for some in batches(len(poolings), self.walked.answers_at_once if self.walked else 1):
                self._predict(poolings[some], alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Return (n_alphas, n_rows, n_outputs), with NaN for a row that every member has seen."""
        self.prepare([pooling], alphas)
        return np.array([self._predictions[pooling, alpha] for alpha in alphas])

    def predict_others(self, rows: NDArray, model: Predictor) -> Floats:
        """Predict any test rows as ``model`` would with this fold's ensemble."""
        members = self._unseen.members
        node_values = self.node_values
        if model.trend and node_values:
            train = self._data.subset(self.train)
            baseline = model.baseline(UnseenRows.given(members, train.X))
            assert baseline is not None
            node_values = node_values.around(baseline.remove(train.columns))
        model = replace(model, members=members, node_values=node_values, cache={})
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
            pooling: self.walked.sorted_members(reached.answers_from(tables, pooling))
            for pooling in self._space.quantile_poolings
        }

    def target_quantiles(self, detrended: bool) -> dict[Pooling, Floats]:
        """Do the same for the ensemble's own training targets, or what the trend leaves of them."""
        if detrended not in self._quantiles:
            assert self.node_values is not None
            y = self.node_values.y if detrended else self._data.columns[self.train]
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
        del self._unseen, self.node_values, self.walked

    def _groups(self, poolings: list[Pooling]) -> Groups:
        if self.walked is None or self.node_values is None:  # then there is only the plain pooling
            return self._unseen.groups()
        reached = self.walked.reached
        return self.walked.groups(*(reached.answers(self.node_values, p) for p in poolings))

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
