"""Choose alpha, and the pooling with it: the plain mean, unless another is better beyond noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._members import Pooling
from .._utils import Floats
from ._contest import Candidate, Contest
from ._held_out import HeldOut
from ._training_set import FEWEST_ROWS
from ._trials import Trials


@dataclass(frozen=True)
class Choice:
    """What to use, and the attributes that show why."""

    pooling: Pooling
    alpha: float
    evidence: dict[str, Any]

    def beside(self, rival: "Choice") -> "Choice":
        """Add the path of the choice that lost: the one with the trend, or the one without."""
        if not self.evidence:
            return self
        path = self.evidence["alpha_path_"] | {"rival_loss": rival.evidence["alpha_path_"]["loss"]}
        return replace(self, evidence=self.evidence | {"alpha_path_": path})


def choose(held_out: HeldOut, loss: str | Callable, auto: bool) -> Choice | None:
    """Rank the poolings at the alphas that need no draws, then try every alpha on the best.

    With too few rows there is no choice.
    """
    trials = held_out.trials
    default, *others = trials.poolings
    if (usable := _usable(held_out)) is None:
        return None
    if not trials.chooses_alpha:
        return Choice(default, trials.aggregator.alpha, {})
    contest = Contest(held_out, usable, loss, auto)
    contest.enter(default, trials.alphas)
    ends = np.array(trials.task.ranking_concentrations) / trials.n_members
    held_out.prepare(others, ends)
    rivals = [pooling for pooling in others if contest.differs(pooling, ends)]
    for pooling in rivals:
        contest.enter(pooling, ends)
    if rivals:
        contest.enter(next(p for p, _ in contest.ranking() if p != default), trials.alphas)
    pooling, alpha = _first_harmless(
        contest, trials, trials.task.overlooks_a_class(held_out.data, held_out.rows)
    )
    contest.enter(pooling, trials.alphas)  # for its path, should it not be the best rival
    evidence = _evidence(trials.alphas, contest.poolings, pooling, *contest.table(), auto)
    return Choice(pooling, float(alpha), evidence)


def _usable(held_out: HeldOut) -> NDArray | None:
    trials = held_out.trials
    usable = np.isfinite(held_out.predictions(trials.poolings[0], trials.alphas)).all(axis=(0, 2))
    enough = len(np.unique(held_out.rows[usable & held_out.informative])) >= FEWEST_ROWS
    return usable if enough else None


def trend_wins(
    without: tuple[HeldOut, Choice], with_trend: tuple[HeldOut, Choice], loss: str | Callable
) -> bool:
    usable = _usable(without[0])
    assert usable is not None
    each = [own.predictions(c.pooling, [c.alpha])[0, usable] for own, c in (without, with_trend)]
    return Contest(without[0], usable, loss, auto=False).second_wins(np.array(each))


def _first_harmless(contest: Contest, trials: Trials, is_blind: bool) -> Candidate:
    """Give the best candidate, with what stands out if that helps, that loses no class.

    What stands out is also kept if the held-out rows are blind to some class.
    """
    for candidate in contest.ranking():
        pooling, alpha = candidate
        harms = pooling != trials.poolings[0] and contest.loses_a_class(candidate)
        if trials.tries_distinct and pooling.can_lose_what_stands_out:
            distinct = pooling.keeping_distinct(), alpha
            helps = harms or is_blind or contest.beats(distinct, candidate)
            if helps and (pooling == trials.poolings[0] or not contest.loses_a_class(distinct)):
                contest.substitute(pooling, distinct[0])
                return distinct
        if not harms:
            break
    return candidate


def no_choice(trials: Trials, auto: bool) -> Choice:
    unknown = np.full((2, len(trials.poolings), len(trials.alphas)), np.nan)
    default = trials.poolings[0]
    evidence = _evidence(trials.alphas, trials.poolings, default, unknown[0], unknown[1], auto)
    return Choice(default, np.inf, evidence)


def _evidence(
    alphas: Floats,
    poolings: Sequence[Pooling],
    chosen: Pooling,
    losses: Floats,
    errors: Floats,
    auto: bool,
) -> dict[str, Any]:
    row = poolings.index(chosen)
    path = {"alpha": alphas, "loss": losses[row], "standard_error": errors[row]}
    if not auto:
        return {"alpha_path_": path}
    sizes, statistics, _ = map(np.array, zip(*poolings, strict=True))
    table = {"pool_size": sizes, "pool_statistic": statistics}
    return {"alpha_path_": path, "pool_path_": table | {"loss": losses, "standard_error": errors}}
