"""The candidates' predictions for a sample of held-out rows: from one ensemble, or from folds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._members import Medians, Members, Pooling, needs_medians, training_medians
from .._utils import Floats
from ..aggregation import Aggregator
from ._splits import Splits
from ._tasks import Task
from ._training_set import TrainingSet
from ._unseen import UnseenRows

_MOST_ROWS = 8000
_MOST_PREDICTIONS = 80_000  # rows x outputs, for each candidate
_ROWS_FOR_ANY_OUTPUTS = 1000
# More draws cost time without improving the choice.
_MOST_DRAWS = 256


@dataclass(frozen=True)
class Trials:
    """What may be tried, and how. The first pooling at the last alpha, the mean, is the default."""

    task: Task
    aggregator: Aggregator
    poolings: tuple[Pooling, ...]
    n_members: int
    most_rows: int

    @property
    def alphas(self) -> Floats:
        return np.array(self.task.concentrations) / self.n_members

    def aggregators(self, alphas: Iterable[float]) -> list[Aggregator]:
        own = self.aggregator
        # Draws stand in for "exact", which would take longer than the fit.
        method = "approx" if own.method == "approx" else "sample"
        n_draws = min(own.n_draws, _MOST_DRAWS) if own.method == "sample" else _MOST_DRAWS
        return [Aggregator(alpha, method, n_draws, own.seed) for alpha in alphas]

    def prepared(self, unseen: UnseenRows, rows: NDArray) -> UnseenRows:
        unseen = unseen.take(rows)
        return unseen.walked() if len(self.poolings) > 1 and len(rows) else unseen

    def sample(self, weights: Floats) -> NDArray:
        """Pick the rows that count, by the seed if there are too many."""
        rows = np.flatnonzero(weights)
        if len(rows) <= self.most_rows:
            return rows
        rng = np.random.default_rng(self.aggregator.seed)
        return np.sort(rng.choice(rows, self.most_rows, replace=False))


def most_rows(n_outputs: int) -> int:
    """Give the size of the sample for which many candidates' predictions stay small."""
    return min(_MOST_ROWS, max(_ROWS_FOR_ANY_OUTPUTS, _MOST_PREDICTIONS // n_outputs))


class HeldOut(ABC):
    """``rows`` numbers the training rows that are predicted; with repeated folds, one may recur."""

    rows: NDArray
    informative: NDArray
    trials: Trials

    @abstractmethod
    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Give shape (alphas, rows, outputs)."""

    @abstractmethod
    def spread(self) -> Floats:
        """Give the ``member_spread`` of the unpooled members."""


class OneEnsemble(HeldOut):
    """Rows that the final ensemble has missed. A candidate is tried when it is asked for."""

    def __init__(
        self, trials: Trials, unseen: UnseenRows, weights: Floats, medians: Medians
    ) -> None:
        self.trials = trials
        self.rows = trials.sample(weights)
        self._unseen, self._medians = trials.prepared(unseen, self.rows), medians
        self.informative = self._unseen.informative()
        self._known: dict[tuple[Pooling, float], Floats] = {}

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        if missing := [alpha for alpha in alphas if (pooling, alpha) not in self._known]:
            unseen = self._unseen.pooled(pooling, self._medians)
            results = unseen.predict(self.trials.task, self.trials.aggregators(missing))
            self._known.update(zip([(pooling, alpha) for alpha in missing], results, strict=True))
        return np.array([self._known[pooling, alpha] for alpha in alphas])

    def spread(self) -> Floats:
        return self._unseen.spread()


class Folds(HeldOut):
    """An ensemble for each fold. It tries every candidate at once, so that it need not be kept."""

    def __init__(
        self,
        trials: Trials,
        data: TrainingSet,
        splits: Splits,
        grow: Callable[[TrainingSet], Members],
    ) -> None:
        self.trials = trials
        tested = np.concatenate([test for _, test in splits])
        sampled = np.zeros(len(tested), dtype=bool)
        sampled[trials.sample(data.loss_weights[tested])] = True
        self.rows, self.informative = tested[sampled], sampled[sampled]
        by_fold = np.split(sampled, np.cumsum([len(test) for _, test in splits])[:-1])
        grids, self._spreads = [], []
        for (train, test), wanted in zip(splits, by_fold, strict=True):
            if not wanted.any():
                continue
            fold = data.subset(train)
            members = grow(fold)
            unseen = UnseenRows.given(members, data.subset(test).X)
            unseen = trials.prepared(unseen, np.flatnonzero(wanted))
            grid = self._try_all(members, fold, unseen)
            grids.append(trials.task.aligned(grid, members.ensemble, data))
            if trials.task.calibrates:
                self._spreads.append(unseen.spread())
            del members, unseen  # before the next ensemble is grown
        self._grid = np.concatenate(grids, axis=2)

    def _try_all(self, members: Members, fold: TrainingSet, unseen: UnseenRows) -> Floats:
        trials, medians = self.trials, {}
        if needs_medians(trials.poolings):
            medians = training_medians(members, fold.X, fold.y, fold.weights, {})
        aggregators = trials.aggregators(trials.alphas)
        return np.array(
            [unseen.pooled(p, medians).predict(trials.task, aggregators) for p in trials.poolings]
        )

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        columns = np.searchsorted(self.trials.alphas, list(alphas))
        return self._grid[self.trials.poolings.index(pooling), columns]

    def spread(self) -> Floats:
        return np.concatenate(self._spreads)
