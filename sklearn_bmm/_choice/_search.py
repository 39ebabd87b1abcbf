"""The losses of the candidates, (pooling, alpha), on the held-out rows."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut
from .._nodes import Pooling
from .._tasks import group_codes
from .._utils import Floats
from ._comparison import PairedComparison, guard_for

Candidate: TypeAlias = tuple[Pooling, float]

ROUNDING = 1e-14


class Search:
    """The candidates that have been entered so far. The first of ``poolings`` is the default."""

    def __init__(
        self, held_out: HeldOut, usable: NDArray, loss: str | Callable, auto: bool, guard: float = 1
    ) -> None:
        data, self.poolings = held_out.data, list(held_out.space.poolings)
        rows, weights = held_out.rows[usable], data.loss_weights
        self._held_out, self._usable, self._loss = held_out, usable, loss
        self._data, self._rows = data, rows
        clusters = rows if data.groups is None else group_codes(data.groups, len(data.y))[rows]
        guard = guard_for(weights[np.unique(rows)]) if auto else guard
        self.comparison = PairedComparison(weights[rows], clusters, guard)
        self._second_opinion = loss if auto and isinstance(loss, str) else None
        self._plain = held_out.predictions(self.poolings[0], [np.inf])[0, usable] if auto else None
        self._default = self.poolings[0], held_out.space.alphas[-1]
        self._losses: dict[Candidate, Floats] = {}
        self._predictions: dict[Candidate, Floats] = {}

    def enter(self, pooling: Pooling, alphas: Floats) -> None:
        self._held_out.prepare([pooling], alphas)
        for alpha in alphas:
            if (pooling, alpha) not in self._losses:
                self._losses[pooling, alpha] = self._row_losses(self._loss, (pooling, alpha))

    def substitute(self, old: Pooling, new: Pooling) -> None:
        self.poolings[self.poolings.index(old)] = new
        self._losses = {key: losses for key, losses in self._losses.items() if key[0] != old}

    def differs(self, pooling: Pooling, alphas: Floats) -> bool:
        """Tell whether it predicts anything else than the default pooling."""
        first, second = (self._stacked((p, a) for a in alphas) for p in (pooling, self.poolings[0]))
        return not np.allclose(first, second, rtol=ROUNDING, atol=0)

    def beats(self, first: Candidate, second: Candidate) -> bool:
        """Tell whether the first's loss is lower by a standard error."""
        losses = np.array([self._row_losses(self._loss, own) for own in (second, first)])
        mean, error = self.comparison.excess(losses, 0)
        return bool(mean[1] + error[1] < -ROUNDING * np.abs(losses[0]).mean())

    def harms(self, candidate: Candidate, pooling: Pooling) -> bool:
        """Tell whether it harms an output, or loses a class by using another ``pooling``."""
        predictions, task = self._stacked([self._default, candidate]), self._held_out.space.task
        return bool(self.harmed_outputs(predictions[1]).any()) or (
            pooling != self.poolings[0] and task.loses_a_class(self._data, self._rows, *predictions)
        )

    def harmed_outputs(self, predictions: Floats) -> NDArray:
        """An output in small units hardly counts in the mean loss, so each is watched."""
        if self._data.n_outputs == 1:
            return np.zeros(1, dtype=bool)
        losses = np.array(
            [
                self._held_out.space.task.output_losses(
                    self._loss, self._data, self._rows, own.copy()
                )
                for own in (self._predicted(self._default), predictions)
            ]
        )
        return np.array([self.comparison.clearly_loses(own) for own in np.moveaxis(losses, 2, 0)])

    def ranking(self) -> list[Candidate]:
        candidates, losses = self._plainest_first()
        if self._second_opinion == "squared_error":
            y = self._data.columns[self._rows]
            order = self.comparison.robust_ranking(losses, self._stacked(candidates) - y)
        elif self._second_opinion == "brier":
            # Sharpening can gain a little in Brier score and lose much in log loss.
            log_losses = [self._row_losses("log_loss", own) for own in candidates]
            order = self.comparison.vetoed_ranking(losses, np.array(log_losses))
        else:
            order = self.comparison.ranking(losses)
        return [candidates[i] for i in order]

    def table(self) -> Floats:
        """Give the loss and its standard error by (pooling, alpha), NaN where it was not tried."""
        space, (candidates, losses) = self._held_out.space, self._plainest_first()
        table = np.full((2, len(self.poolings), len(space.alphas)), np.nan)
        rows = [self.poolings.index(pooling) for pooling, _ in candidates]
        columns = np.searchsorted(space.alphas, [alpha for _, alpha in candidates])
        table[:, rows, columns] = (
            losses @ self.comparison.shares,
            self.comparison.excess(losses, 0)[1],
        )
        return table

    def _predicted(self, candidate: Candidate) -> Floats:
        if candidate not in self._predictions:
            pooling, alpha = candidate
            predictions = self._held_out.predictions(pooling, [alpha])[0, self._usable]
            if self._plain is not None:
                # A difference that is only rounding must not win, as it could on a constant target.
                equal = np.abs(predictions - self._plain) <= ROUNDING * np.abs(self._plain)
                predictions = np.where(equal, self._plain, predictions)
            self._predictions[candidate] = predictions
        return self._predictions[candidate]

    def _stacked(self, candidates: Iterable[Candidate]) -> Floats:
        return np.array([self._predicted(candidate) for candidate in candidates])

    def _row_losses(self, loss: str | Callable, candidate: Candidate) -> Floats:
        task, predictions = self._held_out.space.task, self._predicted(candidate).copy()
        return task.row_losses(loss, self._data, self._rows, predictions)

    def _plainest_first(self) -> tuple[list[Candidate], Floats]:
        candidates = sorted(self._losses, key=lambda pair: (self.poolings.index(pair[0]), -pair[1]))
        return candidates, np.array([self._losses[candidate] for candidate in candidates])
