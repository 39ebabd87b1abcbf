"""Shapley values by sampling through ``predict`` (Štrumbelj and Kononenko, 2014).

A *walk* turns one background row into the explained row, a feature at a time in a shuffled order.
The change in the prediction at each step is credited to that step's feature, and the credits are
averaged over the walks. Every explained row takes the same walks. So its values add up exactly,
additive effects are exact, and only interactions are sampled.

Of a large background, only some rows start a walk, and their choice causes most of the error. So
what each feature adds is found in many rows, once for all explained rows. Kernel herding picks the
few in which those effects are spread as in the many, and any gap left serves as a control variate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from .._utils import Floats, batches, count_rows, take_rows
from ._cells import comparable_numbers, copied, recombined, stacked

# For each call of predict. With as many rows, packing the trees costs little beside walking them.
_ROWS_AT_ONCE = 2**17
_CELLS_AT_ONCE = 2**22
_FEWEST_CONTROLS = 1000  # rows. They cost as much as explaining a dozen rows
_CONTROLS_OF_A_WALK = 5


class _Control(NamedTuple):
    """The ``rows`` that start a walk, what each feature adds in them, and its mean in all rows."""

    rows: NDArray
    added: Floats  # (n_rows, n_features, n_outputs)
    mean: Floats  # (n_features, n_outputs)

    @classmethod
    def of(cls, predict: Callable, table: Any, predictions: Floats, n_chosen: int) -> "_Control":
        """The rows are ranked by their prediction, and one stands for each stretch of them."""
        ranked = np.argsort(predictions[:, predictions.std(axis=0).argmax()], kind="stable")
        edges = np.arange(len(ranked) + 1)
        if len(ranked) > (most := max(_FEWEST_CONTROLS, _CONTROLS_OF_A_WALK * n_chosen)):
            shares = (1 - np.cos(np.linspace(0, np.pi, most + 1))) / 2  # short in the long tails
            edges = np.unique(np.rint(len(ranked) * shares).astype(np.intp))
        rows = ranked[(edges[:-1] + edges[1:]) // 2]
        weights = np.diff(edges) / len(ranked)
        added = _added_by_feature(
            predict, take_rows(table, rows), predictions[rows], typical=len(rows) // 2
        )
        lacking = predictions.mean(axis=0) - weights @ predictions[rows]
        mean = np.tensordot(weights, added, 1) + _shared(lacking, added)
        chosen = _herded(np.c_[added.reshape(len(rows), -1), predictions[rows]], weights, n_chosen)
        return cls(rows[chosen], added[chosen], mean)


def _herded(points: Floats, weights: Floats, n_chosen: int) -> NDArray:
    """Add one point at a time: the one that most lowers the energy distance to all of them."""
    to_all = np.concatenate(
        [
            cdist(points[some], points) @ weights
            for some in batches(len(points), _CELLS_AT_ONCE // len(points))
        ]
    )
    to_chosen = np.zeros(len(points))
    chosen: list[int] = []
    for count in range(1, n_chosen + 1):
        costs = count * to_all - to_chosen
        costs[chosen] = np.inf
        chosen.append(int(costs.argmin()))
        to_chosen += cdist(points[chosen[-1:]], points)[0]
    return np.array(chosen)


@dataclass(frozen=True)
class Walks:
    """The walks that every explained row takes.

    Attributes
    ----------
    origins : ndarray of shape (n_walks,)
        The row of ``background`` at which each starts.
    starts : ndarray of shape (n_walks, n_outputs)
        The prediction there.
    steps : ndarray of shape (n_walks, n_features)
        The step, from 0, at which each feature changes.
    weights : ndarray of shape (n_walks,)
        They sum to 1, and give every background row the same share, however many walks it has.
    base_value : ndarray of the shape of one prediction
        The mean over the whole background.
    control : _Control or None
        If ``background`` is only a part of the whole.
    """

    predict: Callable[[Any], Floats]
    background: Any
    origins: NDArray
    starts: Floats
    steps: NDArray
    weights: Floats
    base_value: Floats
    control: _Control | None

    @classmethod
    def drawn(
        cls, predict: Callable, background: Any, n_permutations: int, rng: np.random.Generator
    ) -> "Walks":
        n_rows, n_features = background.shape
        predictions = predict(copied(background))
        starts = predictions.reshape(n_rows, -1)
        control = None
        if n_rows > n_permutations:
            control = _Control.of(predict, background, starts, n_permutations)
            background, starts = take_rows(background, control.rows), starts[control.rows]

        origins = np.tile(np.arange(n_permutations) % len(starts), 2)
        steps = rng.permuted(np.tile(np.arange(n_features), (n_permutations, 1)), axis=1)
        # Each row's first order is fixed, so that a prediction has the same reasons in every call.
        steps[: len(starts)] = np.random.default_rng(0).random((len(starts), n_features)).argsort()
        # Every second order of a background row is its previous one, begun half-way. That gave a
        # sixth less error than two random orders, on five real tables.
        seconds = np.flatnonzero(np.arange(n_permutations) // len(starts) % 2)
        steps[seconds] = (steps[seconds - len(starts)] + n_features // 2) % n_features
        # Over an order and its reverse, each of two features comes first once, which shares their
        # interaction out exactly.
        steps = np.concatenate([steps, n_features - 1 - steps])
        return cls(
            predict,
            background,
            origins,
            starts[origins],
            steps.astype(np.min_scalar_type(n_features)),
            weights=1 / (len(starts) * np.bincount(origins)[origins]),
            base_value=predictions.mean(axis=0),
            control=control,
        )

    @property
    def rows_at_once(self) -> int:
        """So many explained rows fill one call of ``predict``."""
        return _ROWS_AT_ONCE // self.steps.size

    def credits(self, X: Any) -> Floats:
        """Return the Shapley values of a few rows, as (n_rows, n_features[, n_outputs])."""
        n_features = self.steps.shape[1]
        walks = np.arange(len(self.steps))[:, None]
        by_row = []
        # One at a time, so that any batch rounds alike.
        for path in self._predictions_on_the_way(X):
            changes = np.diff(path, axis=1)[walks, self.steps]
            credits = (self.weights[:, None, None] * changes).sum(axis=0)
            by_row.append(self._corrected(credits, changes))
        return np.reshape(by_row, (-1, n_features, *self.base_value.shape))

    def _corrected(self, credits: Floats, changes: Floats) -> Floats:
        """Move the credits towards the whole background's, so that they add up from its mean."""
        if self.control is None:
            return credits
        added = self.control.added[self.origins]
        corrections = added.mean(axis=0) - self.control.mean
        lacking = self.starts.mean(axis=0) - self.base_value - corrections.sum(axis=0)
        return credits + corrections + _shared(lacking, changes + added)

    def _predictions_on_the_way(self, X: Any) -> Floats:
        """Predict before and after each step, as (n_rows, n_walks, n_features + 1, n_outputs)."""
        n_rows = count_rows(X)
        n_walks, n_features = self.steps.shape
        table = stacked(X, self.background)

        # A step makes no new row if its two cells are equal, or if it arrives at the explained row.
        numbers = comparable_numbers(table)
        in_order = self.steps.argsort(axis=1)
        moves = numbers[:n_rows, in_order] != numbers[n_rows + self.origins[:, None], in_order]
        n_moved = moves.cumsum(axis=2, dtype=np.int32)
        has_arrived = n_moved == n_moved[:, :, -1:]
        is_new = moves & ~has_arrived

        # Every prediction once: the starts, the explained rows, and the new rows in their order.
        predictions = [self.starts, self.predict(copied(X)).reshape(n_rows, -1)]
        rows, walks, steps = np.nonzero(is_new)
        for some in batches(len(rows), _CELLS_AT_ONCE // n_features):
            is_own = self.steps.take(walks[some], axis=0) <= steps[some, None].astype(
                self.steps.dtype
            )
            mixed = recombined(table, rows[some], n_rows + self.origins[walks[some]], is_own)
            predictions.append(self.predict(mixed).reshape(len(is_own), -1))
        places = np.empty((n_rows, n_walks, n_features + 1), dtype=np.intp)
        places[:] = np.arange(n_walks)[:, None]
        latest = n_walks + n_rows - 1 + is_new.cumsum().reshape(is_new.shape)
        np.copyto(latest, n_walks + np.arange(n_rows)[:, None, None], where=has_arrived)
        np.copyto(places[:, :, 1:], latest, where=n_moved > 0)
        return np.concatenate(predictions).take(places, axis=0)


def _shared(amount: Floats, samples: Floats) -> Floats:
    """Share an amount among the features, by their variance in (samples, features, outputs)."""
    variances = samples.var(axis=0)
    variances += ~variances.any(axis=0)  # equal shares, if none varies
    return amount * variances / variances.sum(axis=0)


def _added_by_feature(predict: Callable, table: Any, predictions: Floats, typical: Any) -> Floats:
    """Return (n_rows, n_features, n_outputs): what a cell adds to that of the ``typical`` row."""
    n_rows, n_features = table.shape
    columns, rows = np.divmod(np.arange(n_features * n_rows), n_rows)
    found = []
    for some in batches(len(rows), _CELLS_AT_ONCE // n_features):
        is_own = columns[some, None] != np.arange(n_features)
        found.append(predict(recombined(table, rows[some], np.full(len(is_own), typical), is_own)))
    return (predictions - np.concatenate(found).reshape(n_features, n_rows, -1)).swapaxes(0, 1)
