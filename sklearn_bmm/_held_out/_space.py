"""What may be tried on held-out rows, and on how many of them."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from .._nodes import BALANCED, Pooling
from .._tasks import Task
from .._utils import Floats
from ..aggregation import Aggregator
from ._unseen import for_some_members

_MOST_ROWS = 8000
_MOST_PREDICTIONS = 80_000  # rows x outputs, for each candidate
_ROWS_FOR_ANY_OUTPUTS = 1000
# More draws cost time without improving the choice.
_MOST_DRAWS = 256
_MOST_KEPT_WEIGHTS = 2**23
_QUANTILE_SIZES = (3, 12, 48, 192)


@dataclass(frozen=True)
class SearchSpace:
    """What may be tried, and how. The first pooling at the last alpha, the mean, is the default."""

    task: Task
    aggregator: Aggregator
    poolings: tuple[Pooling, ...]
    n_members: int
    most_rows: int
    tries_distinct: bool
    chooses_alpha: bool
    watches_totals: bool
    quantile_poolings: tuple[Pooling, ...]  # none unless the trees' training targets are known
    _aggregators: dict[tuple[float, int], Aggregator] = field(default_factory=dict)

    @property
    def every_pooling(self) -> list[Pooling]:
        poolings = [*self.poolings, *self.balanced_poolings]
        distinct = [p.keeping_distinct() for p in poolings if p.can_lose_what_stands_out]
        return [*poolings, *(distinct if self.tries_distinct else ())]

    @property
    def balanced_poolings(self) -> list[Pooling]:
        """The poolings that are tried only if the winner's total is off."""
        means = [p for p in self.poolings if p.statistic == "mean" and p.size > 1]
        return [Pooling(p.size, BALANCED, p.keep_distinct) for p in means if self.watches_totals]

    @property
    def largest_size(self) -> int:
        return max(pooling.size for pooling in (*self.poolings, *self.quantile_poolings))

    @property
    def alphas(self) -> Floats:
        if not self.chooses_alpha:
            return np.array([self.aggregator.alpha])
        return np.array(self.task.concentrations) / self.n_members

    def aggregator_for(self, alpha: float, n_unseen: int) -> Aggregator:
        """Give the one for a row that so many members missed. Its draws serve every pooling."""
        if (alpha, n_unseen) in self._aggregators:
            return replace(self._aggregators[alpha, n_unseen])  # so that no layout is kept too
        own = self.aggregator
        # Draws stand in for "exact", which would take longer than the fit.
        method = "approx" if own.method == "approx" else "sample"
        n_draws = min(own.n_draws, _MOST_DRAWS) if own.method == "sample" else _MOST_DRAWS
        found = for_some_members(
            Aggregator(alpha, method, n_draws, own.seed), n_unseen, self.n_members
        )
        if len(self._aggregators) * n_draws * self.n_members < _MOST_KEPT_WEIGHTS:
            self._aggregators[alpha, n_unseen] = replace(
                found, weights=found.draw_weights(n_unseen)
            )
            return self.aggregator_for(alpha, n_unseen)
        return found

    def sample(self, weights: Floats) -> NDArray:
        """Pick the rows that count, by the seed if there are too many."""
        rows = np.flatnonzero(weights)
        if len(rows) <= self.most_rows:
            return rows
        rng = np.random.default_rng(self.aggregator.seed)
        return np.sort(rng.choice(rows, self.most_rows, replace=False))


def quantile_poolings(n_rows: int) -> tuple[Pooling, ...]:
    sizes = _QUANTILE_SIZES if n_rows >= 3 * _QUANTILE_SIZES[-1] else _QUANTILE_SIZES[:-1]
    return tuple(Pooling(size, keep_distinct=True) for size in sizes)


def most_rows(n_outputs: int) -> int:
    """Give the size of the sample for which many candidates' predictions stay small."""
    return min(_MOST_ROWS, max(_ROWS_FOR_ANY_OUTPUTS, _MOST_PREDICTIONS // n_outputs))
