"""What one ensemble predicts for its held-out rows, computed when it is first asked for."""

from collections.abc import Iterable
from copy import copy

import numpy as np
from numpy.typing import NDArray

from .._members import Answer, AnswerBook, Pooling, Trend
from .._utils import Floats, batches
from ._smoother import Smoother
from ._spread import member_spread
from ._training_set import TrainingSet
from ._trials import Trials
from ._unseen import Groups, UnseenRows
from ._walked import WalkedRows


class Part:
    """The ``rows`` of ``data`` that an ensemble missed; it was grown on those in ``train``.

    Only trees have a ``book``.
    """

    def __init__(
        self,
        trials: Trials,
        data: TrainingSet,
        rows: NDArray,
        train: NDArray,
        unseen: UnseenRows,
        book: AnswerBook | None,
    ) -> None:
        self._trials, self._data, self._unseen, self.book = trials, data, unseen, book
        self.rows, self.train, self.informative = rows, train, unseen.informative()
        self.is_live = True
        self._shape = len(rows), unseen.members.n_outputs
        self._walked = WalkedRows(unseen) if book else None
        self.counts = self._walked.counts if self._walked else None
        self._trend: Trend | None = None
        self.offsets = np.zeros(self._shape)
        self._predictions: dict[tuple[Pooling, float], Floats] = {}
        self._quantiles: dict[tuple[bool, Pooling], Floats] = {}
        self._spreads: dict[Pooling, Floats] = {}

    def around(self, trend: Trend, values: Floats, corrections: Floats) -> "Part":
        """Give the same with a trend, which has these ``values`` on all the rows of ``data``."""
        assert self.book is not None
        part = copy(self)
        part.book = self.book.around(values[self.train])
        part._trend, part.offsets = trend, values[self.rows] + corrections
        part._predictions, part._spreads, part._quantiles = {}, {}, dict(self._quantiles)
        return part

    def smoother(self, pooling: Pooling) -> Smoother:
        assert self._walked is not None
        assert self.book is not None
        return Smoother(self._walked, self.book, pooling, self.train, len(self._data.y))

    def prepare(self, poolings: Iterable[Pooling], alphas: Iterable[float]) -> None:
        """Predict with several poolings at once, which shares the aggregator's overhead."""
        alphas, known = list(alphas), self._predictions
        poolings = sorted(p for p in poolings if any((p, a) not in known for a in alphas))
        alphas = [a for a in alphas if any((p, a) not in known for p in poolings)]
        if poolings:
            for some in batches(len(poolings), self._walked.answers_at_once if self._walked else 1):
                self._predict(poolings[some], alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Give shape (alphas, rows, outputs), NaN for a row that every member has seen."""
        self.prepare([pooling], alphas)
        return np.array([self._predictions[pooling, alpha] for alpha in alphas])

    def spread(self, chosen: Pooling) -> Floats:
        """Give the ``member_spread`` of the unpooled members."""
        pooling = chosen.unpooled(has_trend=self._trend is not None)
        if pooling not in self._spreads:
            spread = self._spreads[pooling] = np.full((*self._shape, 3), np.nan)
            for places, values in self._groups([pooling]):
                spread[places] = member_spread(values)
            spread[..., 0] += self.offsets
        return self._spreads[pooling]

    def sorted_members(self, answers: list[Answer]) -> Floats:
        assert self._walked is not None
        return self._walked.sorted_members(answers)

    def quantiles(self, detrended: bool, pooling: Pooling) -> Floats:
        """Give the ``sorted_members`` for quantiles of the ensemble's own training targets."""
        if (detrended, pooling) not in self._quantiles:
            book = self.book
            assert book is not None
            assert book.y is not None
            tables = book.quantile_tables(book.y if detrended else self._data.columns[self.train])
            for own in self._trials.quantile_poolings:
                self._quantiles[detrended, own] = self.sorted_members(
                    book.answers_from(tables, own)
                )
        return self._quantiles[detrended, pooling]

    def release(self) -> None:
        """Answer all that may be asked, and let go of the ensemble."""
        self.prepare(self._trials.every_pooling, self._trials.alphas)
        for pooling in self._trials.poolings if self._trials.task.calibrates else ():
            self.spread(pooling)
        for pooling in self._trials.quantile_poolings:
            for detrended in {False, self._trend is not None}:
                self.quantiles(detrended, pooling)
        self.is_live = False
        del self._unseen, self.book, self._walked

    def _groups(self, poolings: list[Pooling]) -> Groups:
        if self._walked is None or self.book is None:
            return self._unseen.groups()
        return self._walked.groups(*map(self.book.answers, poolings))

    def _predict(self, poolings: list[Pooling], alphas: list[float]) -> None:
        trials, (n_rows, n_outputs), members = self._trials, self._shape, self._unseen.members
        result = np.full((len(alphas), n_rows, len(poolings), n_outputs), np.nan)
        for places, values in self._groups(poolings):
            values = values.reshape(-1, n_outputs, values.shape[2])
            for own, alpha in zip(result, alphas, strict=True):
                aggregator = trials.aggregator_for(alpha, values.shape[2])
                own[places] = trials.task.combine(aggregator, values).reshape(
                    len(places), -1, n_outputs
                )
        if self._trend:
            result = self._trend.clipped(result + self.offsets[:, None])
        result = trials.task.aligned(result, members.ensemble, self._data)
        for row, column in np.ndindex(len(alphas), len(poolings)):
            self._predictions[poolings[column], alphas[row]] = result[row, :, column]
