"""Answer a row with a cell whose like training never saw by what is still known of the row.

Such a cell tells the model nothing. It is replaced by draws that fit the row's other cells, and the
answer is the mixture of the model's answers to those. The formulas also run on ONNX tensors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from .._encoding import FEWEST_ODD_CELLS, are_many
from .._storage import record
from .._utils import NINES, Floats, warn
from ._copula import N_DRAWS, Copula
from ._filling import is_between
from ._model import Model, Wrapper

# Each draw stands for its quantiles at these levels.
_LEVELS = (np.arange(25) + 0.5) / 25
_N_POOLED = N_DRAWS * len(_LEVELS)
_TAKES_ITS_WORD = np.arange(N_DRAWS)[:, None] % 4 == 0
_FOREIGN_FROM = 1.0  # ranges beyond an end, from which a number counts for the warning
_FARTHEST = 10.0  # ranges beyond an end, after which an interval grows no more


@record("watch")
@dataclass(frozen=True)
class Watch:
    """What training saw of the features that matter. Arrays have those as their last axis.

    Attributes
    ----------
    features : ndarray
        Their places in the table.
    labels : list of str
        How a warning names the column, or "" if it is no important number.
    ends, plausible, possible : ndarray of shape (2, n_features)
        The training range; that beyond which nines, such as -999, are sentinel values; and that
        beyond which any number is far.
    lacks_missing : ndarray of bool
        Whether training had too few missing values to learn from.
    same_column, same_category : ndarray of shape (n_features, n_features)
        1 where two features come from one column, or are read by the levels of one category.
    of_a_new_level : ndarray
        The value that the encoder gives a category's feature for a level that it never saw.
    lacks_new_levels : ndarray of bool
        Whether the held-out rows had too few new levels to learn from.
    growth : ndarray of shape (n_outputs, n_features)
        The standard deviation that is added for each range that a number lies beyond an end.
    usual_sizes : ndarray of shape (n_outputs,)
        The mean of targets that are never negative, or else 0.
    moves_predictions : bool
        False where the user has fixed how to aggregate, so that only the uncertainty follows.
    """

    features: NDArray
    labels: list[str]
    ends: Floats
    plausible: Floats
    possible: Floats
    lacks_missing: NDArray
    same_column: Floats
    same_category: Floats
    of_a_new_level: Floats
    lacks_new_levels: NDArray
    growth: Floats
    usual_sizes: Floats
    copula: Copula
    classifies: bool
    moves_predictions: bool

    def unknown(self, cells: Any) -> tuple[Any, Any]:
        """Mark the unknown cells of (rows, 1, features), and the rows whose prediction they move.

        They do not for a new level of the kind that the model has learnt to predict. Nor does a
        regressor give up its answer at the edge for a far number, which may be real.
        """
        is_lost, is_far = (
            _ones(own) @ self.same_column >= 1.0 for own in self._lost_and_far(cells)
        )
        is_as_new = np.equal(cells, self.of_a_new_level)
        is_as_new = is_as_new | (~np.equal(cells, cells) & np.isnan(self.of_a_new_level))
        sizes = np.maximum(self.same_category.sum(axis=0), 1.0)
        is_new = _ones(is_as_new) @ self.same_category >= sizes
        moves = is_lost | (is_new & self.lacks_new_levels)
        return is_lost | is_far | is_new, any_in_row(moves | is_far if self.classifies else moves)

    def draws(self, cells: Any, is_unknown: Any, most_free: int) -> Any:
        """Do as ``Copula.draws``, but leave a far number as it is in some of them."""
        is_kept = self._lost_and_far(cells)[1] & _TAKES_ITS_WORD
        return np.where(is_kept, cells, self.copula.draws(cells, is_unknown, most_free))

    def _lost_and_far(self, cells: Any) -> tuple[Any, Any]:
        """Mark the cells that are missing or a sentinel value, and other numbers far outside."""
        is_sentinel = np.isin(cells, NINES) & ~is_between(cells, self.plausible)
        is_number = np.equal(cells, cells)
        is_far = is_number & ~is_sentinel & ~is_between(cells, self.possible)
        return is_sentinel | (~is_number & self.lacks_missing), is_far

    def ranges_beyond(self, cells: Any) -> Any:
        low, high = self.ends
        beyond = np.maximum(low - cells, cells - high) / np.maximum(high - low, 1e-100)
        return np.where(beyond >= 0.0, np.minimum(beyond, _FARTHEST), 0.0)

    def added_std(self, cells: Any) -> Any:
        """Return (rows, outputs, 1). No training row shows how an effect goes on past an end."""
        beyond = np.where(is_between(cells, self.possible), self.ranges_beyond(cells), 0.0)
        return (beyond * self.growth).sum(axis=2, keepdims=True)

    def shares_of_growth(self, values: Any) -> Any:
        """Effects on an amount multiply, so a small one gets less than ``added_std``."""
        sizes = self.usual_sizes[:, None]
        shares = np.minimum(np.maximum(values, 0.0), sizes) / np.maximum(sizes, 1e-300)
        return np.where(sizes > 0, shares, 1.0)

    def is_ordinary(self, cells: Floats) -> NDArray:
        """Mark the rows of (rows, features) that need no closer look, as most do."""
        is_plain = is_between(cells, self.ends) | (np.isnan(cells) & self._takes_missing)
        return (is_plain & (cells != self.of_a_new_level)).all(axis=1)

    @cached_property
    def _takes_missing(self) -> NDArray:
        return ~(self.lacks_missing | np.isnan(self.of_a_new_level))

    def surprises(self, cells: Floats, n_rows: int) -> Iterator[str]:
        """Take those of n rows that are not ordinary, and warn of each column with many of them."""
        is_odd = np.logical_or(*self._lost_and_far(cells))
        is_odd |= (self.ranges_beyond(cells) > _FOREIGN_FROM) & np.isfinite(self.possible[1])
        for place in np.flatnonzero(is_odd.any(axis=0)):
            if self.labels[place] and are_many(
                is_odd[:, place].sum(), n_rows, 0.0, FEWEST_ODD_CELLS
            ):
                odd, (low, high) = cells[is_odd[:, place], place], self.ends[:, place]
                example = np.sort(odd)[len(odd) // 2]
                came, saw = f"a value such as {example:g}", f"values from {low:g} to {high:g}"
                if np.isnan(example):
                    came, saw = "a missing value", f"{saw}, and next to none missing"
                yield (
                    f"{len(odd) / n_rows:.0%} of these rows have {came} in the column "
                    f"{self.labels[place]} of X, where fit saw {saw}. Their predictions are much "
                    "less certain. Check the column's source and its unit."
                )


def _ones(is_marked: Any) -> Any:
    return np.where(is_marked, 1.0, 0.0)


def any_in_row(is_marked: Any) -> Any:
    """Reduce (rows, 1, features) to (rows, 1, 1)."""
    return _ones(is_marked).sum(axis=2, keepdims=True) >= 1.0


@record("watched")
@dataclass(frozen=True)
class Watched(Wrapper):
    """It is the outermost part, but for an encoder."""

    watch: Watch

    def predict(self, table: Any) -> Any:
        if not self.watch.moves_predictions:
            return self.model.predict(table)
        return table.over_draws(self, self.model.predict, _mean_of_draws, only_moved=True)

    def quantiles(self, table: Any, levels: Floats) -> Any:
        scores = ndtri(np.clip(levels, 1e-9, 1 - 1e-9))

        def ask(rows: Any, levels: Floats = levels, scores: Floats = scores) -> Any:
            found = self.model.quantiles(rows, levels)
            added = rows.of_cells(self, self.watch.added_std) * scores
            if isinstance(added, np.ndarray) and not added.any():
                return found
            widened = found + added * self.watch.shares_of_growth(found)
            lowest = np.where(self.watch.usual_sizes > 0, 0.0, -np.inf)[:, None]
            return np.maximum(widened, np.minimum(found, lowest))

        with_pooled = np.r_[levels, _LEVELS], np.r_[scores, ndtri(_LEVELS)]
        return table.over_draws(
            self, ask, partial(_of_mixture, levels), ask_draws=lambda rows: ask(rows, *with_pooled)
        )

    def std(self, table: Any) -> Floats:
        def ask(rows: Any) -> Floats:
            std = self.model.std(rows)
            if np.any(added := rows.of_cells(self, self.watch.added_std)):
                std = std + added * self.watch.shares_of_growth(self.model.predict(rows))
            return np.concatenate([np.zeros(std.shape), std], axis=2)

        def ask_draws(rows: Any) -> Floats:
            return ask(rows) + self.model.predict(rows) * [1, 0]

        def mix(draws: Floats) -> Floats:
            means, stds = draws[..., :1], draws[..., 1:]
            spread = np.hypot.reduce(np.hypot(means - _mean_of_draws(means)[:, None], stds), axis=1)
            return np.concatenate([_mean_of_draws(means), spread / np.sqrt(N_DRAWS)], axis=2)

        means, std = np.split(table.over_draws(self, ask, mix, ask_draws=ask_draws), 2, axis=2)
        is_mixed = table.of_cells(self, lambda cells: any_in_row(self.watch.unknown(cells)[0]))
        if not np.any(is_mixed):
            return std
        # It is the deviation from what predict gives, which need not be the mixture's mean.
        return np.where(is_mixed, np.hypot(std, means - self.predict(table)), std)

    def warn_about(self, table: Any) -> None:
        rows, cells, n_rows = table.unusual_rows(self)
        if len(rows) >= FEWEST_ODD_CELLS:
            for message in self.watch.surprises(cells[:, 0], n_rows):
                warn(message)


def watched(model: Model, watch: Watch | None) -> Model:
    return model if watch is None else Watched(model, watch)


def _mean_of_draws(draws: Any) -> Any:
    """Reduce (rows, draws, outputs, k) to (rows, outputs, k)."""
    return (draws / float(N_DRAWS)).sum(axis=1, keepdims=False)


def _of_mixture(levels: Floats, draws: Any) -> Any:
    """Take each draw's quantiles at the ``levels`` and then at ``_LEVELS``, and pool the latter.

    The answer lies among the draws' own, which keeps the far tails where the draws agree.
    """
    own = draws.take(np.arange(len(levels)), axis=3)
    pooled = draws.take(len(levels) + np.arange(len(_LEVELS)), axis=3).transpose(0, 2, 1, 3)
    pooled = np.sort(pooled.reshape(*_leading(pooled), _N_POOLED))
    places = levels * _N_POOLED
    places = np.where(levels < 0.5, np.ceil(places) - 1, np.floor(places))  # outwards
    found = pooled.take(np.clip(places, 0, _N_POOLED - 1).astype(np.int64), axis=2)
    least, most = own.min(axis=1, keepdims=False), own.max(axis=1, keepdims=False)
    return np.minimum(np.maximum(found, least), most)


def _leading(values: Any) -> tuple[int, ...]:
    """The first two lengths, for ``reshape``. In a graph, 0 keeps a length."""
    return values.shape[:2] if isinstance(values, np.ndarray) else (0, 0)
