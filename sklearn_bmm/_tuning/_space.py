"""What may be tried on held-out rows, and on how many of them."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from .._folds import Task
from .._model import for_some_members
from .._trees import BALANCED, Pooling
from .._utils import Floats
from ..aggregation import Aggregator

# The loss's standard error is then about 1%, as small as the differences that matter.
_MOST_ROWS = 8000
_MOST_PREDICTIONS = 80_000  # rows times outputs, so that a hundred candidates take 64 MB
_ROWS_FOR_ANY_OUTPUTS = 1000  # fewer would make the choice noisy
# More draws cost time without improving the choice.
_MOST_DRAWS = 256
_MOST_KEPT_WEIGHTS = 2**23  # 64 MiB of draws
# Steps of four, since each costs a pass and the pinball loss changes slowly with the size.
_QUANTILE_SIZES = (3, 12, 48, 192)


@dataclass(frozen=True)
class SearchSpace:
    """What may be tried, and how. The default is the first pooling at the last alpha.

    Attributes
    ----------
    aggregator : Aggregator
        The user's method, draws and seed, and their alpha unless it ``chooses_alpha``.
    most_rows : int
        The size of the sample of held-out rows that is scored.
    tries_distinct, tries_balanced : bool
        Whether the choice may add ``keep_distinct``, and turn to the balanced means.
    watches_totals, needs_the_total : bool
        Whether a candidate must keep as much of the total as the plain trees, and also most of it.
    least_alpha : float
        Those between 0 and this are not tried.
    quantile_poolings : tuple of Pooling
        Those for the trees' quantiles; none unless their training targets are known.
    """

    task: Task
    aggregator: Aggregator
    poolings: tuple[Pooling, ...]
    n_members: int
    most_rows: int
    tries_distinct: bool
    chooses_alpha: bool
    tries_balanced: bool
    watches_totals: bool
    needs_the_total: bool
    least_alpha: float
    quantile_poolings: tuple[Pooling, ...]
    _aggregators: dict[tuple[float, int], Aggregator] = field(default_factory=dict)

    @property
    def every_pooling(self) -> list[Pooling]:
        """All that a choice may ask for."""
        poolings = [*self.poolings, *self.balanced_poolings]
        distinct = [p.keeping_distinct() for p in poolings if p.can_lose_what_stands_out]
        return [*poolings, *(distinct if self.tries_distinct else ())]

    @property
    def balanced_poolings(self) -> list[Pooling]:
        """The poolings that are tried only if the winner's total is off."""
        means = [p for p in self.poolings if p.statistic == "mean" and p.size > 1]
        return [Pooling(p.size, BALANCED, p.keep_distinct) for p in means if self.tries_balanced]

    @property
    def largest_size(self) -> int:
        return max(pooling.size for pooling in (*self.poolings, *self.quantile_poolings))

    @property
    def alphas(self) -> Floats:
        """Those that are tried, in increasing order."""
        if not self.chooses_alpha:
            return np.array([self.aggregator.alpha])
        alphas = np.array(self.task.concentrations) / self.n_members
        return alphas[(alphas == 0) | (alphas >= self.least_alpha)]

    def aggregator_for(self, alpha: float, n_unseen: int) -> Aggregator:
        """Give the one for a row that so many members missed. Its draws serve every pooling."""
        key = alpha, n_unseen
        if key not in self._aggregators:
            asked = self.aggregator
            # Draws stand in for "exact", which would take longer than the fit.
            method = "approx" if asked.method == "approx" else "sample"
            n_draws = min(asked.n_draws, _MOST_DRAWS) if asked.method == "sample" else _MOST_DRAWS
            for_all = Aggregator(alpha, method, n_draws, asked.seed)
            aggregator = for_some_members(for_all, n_unseen, self.n_members)
            if len(self._aggregators) * n_draws * self.n_members >= _MOST_KEPT_WEIGHTS:
                return aggregator
            self._aggregators[key] = replace(aggregator, weights=aggregator.draw_weights(n_unseen))
        return replace(
            self._aggregators[key]
        )  # a copy, or its layout of the draws would be kept too

    def sample(self, weights: Floats) -> NDArray:
        """Pick the rows that count, by the seed if there are too many."""
        rows = np.flatnonzero(weights)
        if len(rows) <= self.most_rows:
            return rows
        rng = np.random.default_rng(self.aggregator.seed)
        return np.sort(rng.choice(rows, self.most_rows, replace=False))


def quantile_poolings(n_rows: int) -> tuple[Pooling, ...]:
    """Return the poolings for quantiles. The largest needs rows for three such nodes."""
    sizes = _QUANTILE_SIZES if n_rows >= 3 * _QUANTILE_SIZES[-1] else _QUANTILE_SIZES[:-1]
    return tuple(Pooling(size, keep_distinct=True) for size in sizes)


def most_rows(n_outputs: int) -> int:
    """Give the size of the sample for which many candidates' predictions stay small."""
    return min(_MOST_ROWS, max(_ROWS_FOR_ANY_OUTPUTS, _MOST_PREDICTIONS // n_outputs))
