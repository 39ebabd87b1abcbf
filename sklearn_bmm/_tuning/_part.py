"""What one ensemble predicts for its held-out rows, computed when it is first asked for."""

from collections.abc import Iterable

import numpy as np

from .._members import PLAIN, AnswerBook, Pooling
from .._utils import Floats, batches
from ._spread import member_spread
from ._training_set import TrainingSet
from ._trials import Trials
from ._unseen import Groups, UnseenRows, for_some_members
from ._walked import WalkedRows


class Part:
    """Some of the held-out rows of ``data``. Only trees have a ``book``."""

    def __init__(
        self, trials: Trials, data: TrainingSet, unseen: UnseenRows, book: AnswerBook | None
    ) -> None:
        self._trials, self._data, self._unseen, self._book = trials, data, unseen, book
        self.informative = unseen.informative()
        self._shape = len(unseen.positions), unseen.members.n_outputs
        self._walked = WalkedRows(unseen) if book else None
        self._predictions: dict[tuple[Pooling, float], Floats] = {}
        self._spread: Floats | None = None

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

    def spread(self) -> Floats:
        """Give the ``member_spread`` of the unpooled members."""
        if self._spread is None:
            self._spread = np.full((*self._shape, 3), np.nan)
            for places, values in self._groups([PLAIN]):
                self._spread[places] = member_spread(values)
        return self._spread

    def release(self) -> None:
        """Answer all that may be asked, and let go of the ensemble."""
        self.prepare(self._trials.every_pooling, self._trials.alphas)
        if self._trials.task.calibrates:
            self.spread()
        del self._unseen, self._book, self._walked

    def _groups(self, poolings: list[Pooling]) -> Groups:
        if self._walked is None or self._book is None:
            return self._unseen.groups()
        return self._walked.groups(*map(self._book.answers, poolings))

    def _predict(self, poolings: list[Pooling], alphas: list[float]) -> None:
        trials, (n_rows, n_outputs), members = self._trials, self._shape, self._unseen.members
        result = np.full((len(alphas), n_rows, len(poolings), n_outputs), np.nan)
        aggregators = trials.aggregators(alphas)
        for places, values in self._groups(poolings):
            values = values.reshape(-1, n_outputs, values.shape[2])
            for own, aggregator in zip(result, aggregators, strict=True):
                aggregator = for_some_members(aggregator, values.shape[2], len(members))
                own[places] = trials.task.combine(aggregator, values).reshape(
                    len(places), -1, n_outputs
                )
        result = trials.task.aligned(result, members.ensemble, self._data)
        for row, column in np.ndindex(len(alphas), len(poolings)):
            self._predictions[poolings[column], alphas[row]] = result[row, :, column]
