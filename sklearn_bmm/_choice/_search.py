"""The held-out losses of the candidates that have been tried, and their ranking."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._nodes import Pooling
from .._utils import Floats
from ._guards import LogLoss
from ._judge import ROUNDING, Judge, are_equal


class Candidate(NamedTuple):
    """One way to turn the trees into a prediction."""

    pooling: Pooling
    alpha: float


class Search:
    """A table of losses by pooling and alpha, filled in only where it is asked for.

    ``poolings`` are its rows, the default first. ``is_auto`` is False for ``alpha="oob"``, which
    goes by the loss alone.
    """

    def __init__(self, judge: Judge, is_auto: bool) -> None:
        self.judge = judge
        self.poolings = list(judge.held_out.space.poolings)
        self._is_auto = is_auto
        self._losses: dict[Candidate, Floats] = {}
        self._predictions: dict[Candidate, Floats] = {}
        self._is_vetoed: dict[Candidate, bool] = {}

    def predictions(self, candidate: Candidate) -> Floats:
        """Return the candidate's predictions, of shape (n_rows, n_outputs)."""
        if candidate not in self._predictions:
            predictions = self.judge.predictions(*candidate)
            if self._is_auto:
                # A difference that is only rounding must not win, as it could on a constant target.
                default = self.judge.default
                is_equal = np.abs(predictions - default) <= ROUNDING * np.abs(default)
                predictions = np.where(is_equal, default, predictions)
            self._predictions[candidate] = predictions
        return self._predictions[candidate]

    def enter(self, pooling: Pooling, alphas: Floats) -> None:
        """Score the pooling at these alphas, so that they take part in the ranking."""
        if pooling not in self.poolings:
            self.poolings.append(pooling)
        self.judge.held_out.prepare([pooling], alphas)
        for alpha in alphas:
            candidate = Candidate(pooling, alpha)
            if candidate not in self._losses:
                self._losses[candidate] = self.judge.row_losses(self.predictions(candidate))

    def substitute(self, old: Pooling, new: Pooling) -> None:
        """Give the old pooling's row of the table to the new one, which has yet to be entered."""
        self.poolings[self.poolings.index(old)] = new
        self._losses = {key: losses for key, losses in self._losses.items() if key.pooling != old}

    def differs(self, pooling: Pooling, alphas: Floats) -> bool:
        """Tell whether it predicts anything else than the default pooling at these alphas."""
        default = self.poolings[0]
        return not are_equal(
            self._stacked(Candidate(pooling, alpha) for alpha in alphas),
            self._stacked(Candidate(default, alpha) for alpha in alphas),
        )

    def beats(self, challenger: Candidate, holder: Candidate) -> bool:
        """Tell whether the challenger's loss is lower by a standard error."""
        before = self.judge.row_losses(self.predictions(holder))
        after = self.judge.row_losses(self.predictions(challenger))
        excess, standard_error = self.judge.comparison.difference(before, after)
        return bool(excess + standard_error < -ROUNDING * np.abs(before).mean())

    def clearly_loses(self, challenger: Candidate, holder: Candidate, slack: float) -> bool:
        """Tell whether the challenger's loss is higher by a standard error and this share."""
        before = self.judge.row_losses(self.predictions(holder))
        after = self.judge.row_losses(self.predictions(challenger))
        return self.judge.comparison.clearly_loses(before, after, slack)

    def ranking(self) -> list[Candidate]:
        """Return the candidates that were entered, best first."""
        candidates, losses = self._plainest_first()
        comparison = self.judge.comparison
        if self._is_auto and self.judge.loss == "squared_error":
            order = comparison.robust_ranking(losses, self._stacked(candidates) - self.judge.truth)
        else:
            order = comparison.ranking(losses)
        ranked = [candidates[number] for number in order]
        return sorted(ranked, key=self._loses_in_log_loss) if self._is_auto else ranked

    def table(self) -> Floats:
        """Return the losses and the standard errors, of shape (2, n_poolings, n_alphas).

        The standard error is of the difference from the default. Both are NaN where not tried.
        """
        alphas = self.judge.held_out.space.alphas
        comparison = self.judge.comparison
        candidates, losses = self._plainest_first()
        rows = [self.poolings.index(candidate.pooling) for candidate in candidates]
        columns = np.searchsorted(alphas, [candidate.alpha for candidate in candidates])
        table = np.full((2, len(self.poolings), len(alphas)), np.nan)
        table[0, rows, columns] = losses @ comparison.shares
        table[1, rows, columns] = comparison.excess(losses)[1]
        return table

    def _loses_in_log_loss(self, candidate: Candidate) -> bool:
        """This guard is part of the ranking, so that no alphas are spent on what it rejects."""
        if candidate not in self._is_vetoed:
            harms = LogLoss(self.judge).harms(self.predictions(candidate), candidate.pooling)
            self._is_vetoed[candidate] = bool(harms.any())
        return self._is_vetoed[candidate]

    def _stacked(self, candidates: Iterable[Candidate]) -> Floats:
        return np.array([self.predictions(candidate) for candidate in candidates])

    def _plainest_first(self) -> tuple[list[Candidate], Floats]:
        """Return the candidates in the order that breaks ties, and their losses by row."""
        candidates = sorted(
            self._losses, key=lambda key: (self.poolings.index(key.pooling), -key.alpha)
        )
        return candidates, np.array([self._losses[candidate] for candidate in candidates])
