"""The one Bayesian median of means behind every estimator and function."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._storage import record
from .._utils import (
    MAX_DRAWS,
    METHODS,
    Floats,
    Reducer,
    batches,
    binary_unit,
    check_alpha,
    check_choice,
    check_integer,
    check_n_jobs,
    check_seedable,
    note_work,
    run_tasks,
    shares,
    to_seed,
)
from ._closed_forms import approximate_medians, row_means, row_medians
from ._draws import DirichletDraws
from ._sample import MirroredWeights, compiled_medians, compiles, streamed_medians
from .exact import exact_medians

_VALUES_PER_BLOCK = 2**16  # 512 KiB, which stays in the processor's cache while it is sorted
# Longer rows, or more weights, are streamed; each block of rows then repeats the draws.
_LONGEST_HELD_ROW = 4096
_MOST_HELD_WEIGHTS = 2**21
_VALUES_PER_STREAMED_BLOCK = 2**21  # 16 MiB, as each block repeats the draws
# Of the members' mean, in class probabilities. Held-out rows that are like the training rows, as a
# patient's other visits are, favour probabilities that are too sharp for new ones.
SHARE_OF_THE_MEAN = 0.25


@record("aggregator")
@dataclass(frozen=True)
class Aggregator:
    """Reduce each row of a matrix to its Bayesian median of means.

    ``weights``, of shape (pairs, row length), replaces the draws that ``seed`` would give.
    """

    alpha: float
    method: str
    n_draws: int = 1000
    seed: int = 0
    n_jobs: int | None = 1
    weights: Floats | None = None
    share_of_mean: float = SHARE_OF_THE_MEAN

    @classmethod
    def checked(
        cls, alpha: Any, method: Any, n_draws: Any, random_state: Any, n_jobs: Any = 1
    ) -> "Aggregator":
        """Build from a user's arguments; ``random_state`` is only consumed by ``"sample"``."""
        check_n_jobs(n_jobs)
        check_seedable(random_state)
        return cls(
            check_alpha(alpha),
            check_choice("method", method, METHODS),
            check_integer("n_draws", n_draws, 1, MAX_DRAWS),
            to_seed(random_state) if method == "sample" else 0,
            n_jobs,
        )

    @property
    def uses_draws(self) -> bool:
        return self.method == "sample" and 0 < self.alpha < np.inf

    def _draws(self, n_values: int) -> DirichletDraws:
        return DirichletDraws((self.n_draws + 1) // 2, n_values, self.alpha, self.seed)

    def draw_weights(self, n_values: int) -> Floats | None:
        """Draw one vector of each mirrored pair, or None where no draws are used."""
        return self._draws(n_values).matrix(self.n_jobs) if self.uses_draws else None

    def __call__(self, rows: Floats) -> Floats:
        """Take shape (n_rows, n_values), and return (n_rows,)."""
        n = rows.shape[1]
        if self.uses_draws and self.weights is None:
            if n <= _LONGEST_HELD_ROW and n * self.n_draws <= 2 * _MOST_HELD_WEIGHTS:
                return replace(self, weights=self.draw_weights(n))(rows)
            streamed = partial(streamed_medians, draws=self._draws(n), n_jobs=self.n_jobs)
            block_size = _VALUES_PER_STREAMED_BLOCK // max(n, self.n_draws)
            return _in_blocks(rows, partial(_on_regular_rows, streamed), block_size)
        parts = shares(len(rows), self.n_jobs, smallest=_VALUES_PER_BLOCK // n)
        if len(parts) == 1:
            return _reduce_share(self, rows)
        return np.concatenate(run_tasks(_reduce_share, [(self, rows[part]) for part in parts]))

    @cached_property
    def block_reducer(self) -> Reducer:
        """The NumPy routine for this alpha and method. It may change the rows that it gets."""
        if self.alpha == 0:
            return row_medians
        if self.alpha == np.inf:
            return row_means
        if self.weights is not None:
            return partial(_on_regular_rows, MirroredWeights(self.weights))
        solver = exact_medians if self.method == "exact" else approximate_medians
        return partial(_on_regular_rows, partial(solver, alpha=self.alpha))


def each_output(aggregator: Aggregator, members: Floats) -> Floats:
    """Reduce (rows, outputs, members) to (rows, outputs)."""
    return aggregator(members.reshape(-1, members.shape[2])).reshape(members.shape[:2])


def _reduce_share(aggregator: Aggregator, rows: Floats) -> Floats:
    """Reduce one worker's rows, with the compiled kernel where that applies."""
    weights = aggregator.weights if aggregator.uses_draws else None
    note_work(rows.size)
    if (aggregator.alpha == 0 or weights is not None) and compiles(rows.shape[1], weights):
        return compiled_medians(rows, weights, partial(_reduce_with_numpy, aggregator))
    return _reduce_with_numpy(aggregator, rows)


def _reduce_with_numpy(aggregator: Aggregator, rows: Floats) -> Floats:
    return _in_blocks(rows, aggregator.block_reducer, _VALUES_PER_BLOCK // rows.shape[1])


def _in_blocks(rows: Floats, reducer: Reducer, block_size: int) -> Floats:
    """Apply ``reducer`` to copies of so many rows at a time."""
    result = np.empty(len(rows))
    for block in batches(len(rows), block_size):
        # A copy in one layout: it may be sorted in place, and sums round the same for any input.
        result[block] = reducer(np.array(rows[block], dtype=np.float64, order="C"))
    return result


def _on_regular_rows(reducer: Reducer, rows: Floats) -> Floats:
    """Give ``reducer`` the finite rows that vary, sorted and safe to add up; answer the rest."""
    rows.sort(axis=1)
    low = rows[:, 0]
    high = rows[:, -1]
    magnitude = np.maximum(-low, high)
    if ((low < high) & (magnitude < 1e250) & (magnitude > 1e-250)).all():
        return np.clip(reducer(rows), low, high)
    # Constant and non-finite rows keep their mean. Those of extreme size are rescaled exactly.
    result = row_means(rows)
    regular = (low < high) & np.isfinite(magnitude)
    if regular.any():
        unit = binary_unit(magnitude[regular])
        result[regular] = unit * _on_regular_rows(reducer, rows[regular] / unit[:, None])
    return result
