"""Choose alpha, and the pooling with it: the plain mean, unless another is better beyond noise."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._members import Pooling
from .._utils import Floats
from ._held_out import HeldOut
from ._judge import Judge, guard_for
from ._splits import group_codes
from ._training_set import FEWEST_ROWS, TrainingSet
from ._trials import Trials

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Choice:
    """What to use, and the attributes that show why."""

    pooling: Pooling
    alpha: float
    evidence: dict[str, Any]


def choose(held_out: HeldOut, data: TrainingSet, loss: str | Callable, auto: bool) -> Choice | None:
    """Rank the poolings at the alphas that need no draws, then try every alpha on the best.

    With too few rows there is no choice.
    """
    trials = held_out.trials
    default, *others = trials.poolings
    usable = np.isfinite(held_out.predictions(default, trials.alphas)).all(axis=(0, 2))
    if len(np.unique(held_out.rows[usable & held_out.informative])) < FEWEST_ROWS:
        return None

    contest = _Contest(held_out, usable, data, loss, auto)
    contest.enter(default, trials.alphas)
    ends = np.array(trials.task.ranking_concentrations) / trials.n_members
    held_out.prepare(others, ends)
    rivals = [pooling for pooling in others if contest.differs(pooling, ends)]
    for pooling in rivals:
        contest.enter(pooling, ends)
    if rivals:
        contest.enter(next(p for p, _ in contest.ranking() if p != default), trials.alphas)
    pooling, alpha = contest.ranking()[0]
    contest.enter(pooling, trials.alphas)  # for its path, should it not be the best rival
    return Choice(pooling, float(alpha), _evidence(trials, pooling, *contest.table(), auto))


def no_choice(trials: Trials, auto: bool) -> Choice:
    unknown = np.full((len(trials.poolings), len(trials.alphas)), np.nan)
    default = trials.poolings[0]
    return Choice(default, np.inf, _evidence(trials, default, unknown, unknown.copy(), auto))


def _evidence(
    trials: Trials, chosen: Pooling, losses: Floats, errors: Floats, auto: bool
) -> dict[str, Any]:
    row = trials.poolings.index(chosen)
    path = {"alpha": trials.alphas, "loss": losses[row], "standard_error": errors[row]}
    if not auto:
        return {"alpha_path_": path}
    sizes, statistics = map(np.array, zip(*trials.poolings, strict=True))
    poolings = {"pool_size": sizes, "pool_statistic": statistics}
    return {
        "alpha_path_": path,
        "pool_path_": poolings | {"loss": losses, "standard_error": errors},
    }


class _Contest:
    """The losses of the candidates, (pooling, alpha), that have been entered so far."""

    def __init__(
        self,
        held_out: HeldOut,
        usable: NDArray,
        data: TrainingSet,
        loss: str | Callable,
        auto: bool,
    ) -> None:
        rows, weights = held_out.rows[usable], data.loss_weights
        self._held_out, self._usable, self._loss = held_out, usable, loss
        self._data, self._rows = data, rows
        clusters = rows if data.groups is None else group_codes(data.groups, len(data.y))[rows]
        guard = guard_for(weights[np.unique(rows)]) if auto else 1
        self._judge = Judge(weights[rows], clusters, guard)
        self._second_opinion = loss if auto and isinstance(loss, str) else None
        default = held_out.trials.poolings[0]
        self._plain = held_out.predictions(default, [np.inf])[0, usable] if auto else None
        self._losses: dict[tuple[Pooling, float], Floats] = {}

    def enter(self, pooling: Pooling, alphas: Floats) -> None:
        for alpha, predictions in zip(alphas, self._predictions(pooling, alphas), strict=True):
            if (pooling, alpha) not in self._losses:
                self._losses[pooling, alpha] = self._row_losses(self._loss, predictions)

    def differs(self, pooling: Pooling, alphas: Floats) -> bool:
        """Tell whether it predicts anything else than the default pooling."""
        default = self._held_out.trials.poolings[0]
        first, second = self._predictions(pooling, alphas), self._predictions(default, alphas)
        return not np.allclose(first, second, rtol=_ROUNDING, atol=0)

    def ranking(self) -> list[tuple[Pooling, float]]:
        candidates, losses = self._plainest_first()
        if self._second_opinion == "squared_error":
            y = self._data.y[self._rows].reshape(len(self._rows), -1)
            order = self._judge.robust_ranking(losses, self._stacked(candidates) - y)
        elif self._second_opinion == "brier":
            # Sharpening can gain a little in Brier score and lose much in log loss.
            log_losses = [self._row_losses("log_loss", own) for own in self._stacked(candidates)]
            order = self._judge.vetoed_ranking(losses, np.array(log_losses))
        else:
            order = self._judge.ranking(losses)
        return [candidates[i] for i in order]

    def table(self) -> tuple[Floats, Floats]:
        """Give the loss and its standard error by (pooling, alpha), NaN where it was not tried."""
        trials, (candidates, losses) = self._held_out.trials, self._plainest_first()
        table = np.full((2, len(trials.poolings), len(trials.alphas)), np.nan)
        rows = [trials.poolings.index(pooling) for pooling, _ in candidates]
        columns = np.searchsorted(trials.alphas, [alpha for _, alpha in candidates])
        table[:, rows, columns] = losses @ self._judge.shares, self._judge.excess(losses, 0)[1]
        return table[0], table[1]

    def _predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        predictions = self._held_out.predictions(pooling, alphas)[:, self._usable]
        if self._plain is None:
            return predictions
        # A difference that is only rounding must not win, as it could on a constant target.
        equal = np.isclose(predictions, self._plain, rtol=_ROUNDING, atol=0)
        return np.where(equal, self._plain, predictions)

    def _stacked(self, candidates: list[tuple[Pooling, float]]) -> Floats:
        return np.array([self._predictions(pooling, [alpha])[0] for pooling, alpha in candidates])

    def _row_losses(self, loss: str | Callable, predictions: Floats) -> Floats:
        return self._held_out.trials.task.row_losses(loss, self._data, self._rows, predictions)

    def _plainest_first(self) -> tuple[list[tuple[Pooling, float]], Floats]:
        poolings = self._held_out.trials.poolings
        candidates = sorted(self._losses, key=lambda pair: (poolings.index(pair[0]), -pair[1]))
        return candidates, np.array([self._losses[candidate] for candidate in candidates])
