"""Choose alpha, and the pooling with it: the plain mean, unless another is better beyond noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut, SearchSpace
from .._nodes import Pooling
from .._tasks import FEWEST_ROWS
from .._utils import Floats
from ._search import Candidate, Search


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
    space = held_out.space
    default, *others = space.poolings
    if (usable := usable_rows(held_out)) is None:
        return None
    if not space.chooses_alpha:
        return Choice(default, space.aggregator.alpha, {})
    search = Search(held_out, usable, loss, auto)
    search.enter(default, space.alphas)
    ends = np.array(space.task.ranking_concentrations) / space.n_members
    held_out.prepare(others, ends)
    rivals = [pooling for pooling in others if search.differs(pooling, ends)]
    for pooling in rivals:
        search.enter(pooling, ends)
    if rivals:
        search.enter(next(p for p, _ in search.ranking() if p != default), space.alphas)
    pooling, alpha = _first_harmless(
        search, space, space.task.overlooks_a_class(held_out.data, held_out.rows)
    )
    search.enter(pooling, space.alphas)  # for its path, should it not be the best rival
    evidence = _evidence(space.alphas, search.poolings, pooling, search.table(), auto)
    return Choice(pooling, float(alpha), evidence)


def usable_rows(held_out: HeldOut) -> NDArray | None:
    """Mark the held-out rows that have a prediction, unless they are too few for a choice."""
    space = held_out.space
    usable = np.isfinite(held_out.predictions(space.poolings[0], space.alphas)).all(axis=(0, 2))
    enough = len(np.unique(held_out.rows[usable & held_out.informative])) >= FEWEST_ROWS
    return usable if enough else None


def _first_harmless(search: Search, space: SearchSpace, is_blind: bool) -> Candidate:
    """Give the best candidate, with what stands out if that helps, that harms no class or output.

    What stands out is also kept if the held-out rows are blind to some class.
    """
    for candidate in search.ranking():
        pooling, alpha = candidate
        harms = search.harms(candidate, pooling)
        if space.tries_distinct and pooling.can_lose_what_stands_out:
            distinct = pooling.keeping_distinct(), alpha
            helps = harms or is_blind or search.beats(distinct, candidate)
            if helps and not search.harms(distinct, pooling):
                search.substitute(pooling, distinct[0])
                return distinct
        if not harms:
            break
    return candidate


def no_choice(space: SearchSpace, auto: bool) -> Choice:
    unknown = np.full((2, len(space.poolings), len(space.alphas)), np.nan)
    default = space.poolings[0]
    evidence = _evidence(space.alphas, space.poolings, default, unknown, auto)
    return Choice(default, np.inf, evidence)


def _evidence(
    alphas: Floats, poolings: Sequence[Pooling], chosen: Pooling, table: Floats, auto: bool
) -> dict[str, Any]:
    row, (losses, errors) = poolings.index(chosen), table
    path = {"alpha": alphas, "loss": losses[row], "standard_error": errors[row]}
    if not auto:
        return {"alpha_path_": path}
    sizes, statistics, _ = map(np.array, zip(*poolings, strict=True))
    names = {"pool_size": sizes, "pool_statistic": statistics}
    return {"alpha_path_": path, "pool_path_": names | {"loss": losses, "standard_error": errors}}
