"""Choose alpha and the pooling: the plain mean, unless another is better beyond noise.

1. Rank the poolings at the alphas that need no random draws, which are cheap.
2. Try every alpha on the default pooling, and on the best other one.
3. Take the best candidate to which no guard objects.
4. If its total is off, add the balanced means, and choose again among those that add up.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._trees import Pooling
from .._utils import Floats
from ._guards import EachOutput, Guard, LogLoss, Quintiles, RareClasses, Repeats, Totals
from ._held_out import HeldOut
from ._judge import SAME_PREDICTION, Judge, are_equal, usable_rows
from ._space import SearchSpace

# Each balanced mean is costly, and one so many times smaller than the winning size is no rival.
_SIZES_APART = 4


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
                is_equal = np.abs(predictions - default) <= SAME_PREDICTION * np.abs(default)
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
        return bool(excess + standard_error < -SAME_PREDICTION * np.abs(before).mean())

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
        table[0, rows, columns] = np.average(losses, axis=1, weights=self.judge.weights)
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


@dataclass(frozen=True)
class Choice:
    """What to use. ``evidence`` holds the attributes ``alpha_path_`` and ``pool_path_``."""

    pooling: Pooling
    alpha: float
    evidence: dict[str, Any]

    def beside(self, rival: "Choice") -> "Choice":
        """Add the path of the choice that lost: the one with the trend, or the one without."""
        if not self.evidence:
            return self
        path = self.evidence["alpha_path_"] | {"rival_loss": rival.evidence["alpha_path_"]["loss"]}
        return replace(self, evidence=self.evidence | {"alpha_path_": path})


def choose(held_out: HeldOut, loss: str | Callable, is_auto: bool) -> Choice | None:
    """Return the best candidate on the held-out rows, or None if they are too few."""
    space = held_out.space
    default = space.poolings[0]
    usable = usable_rows(held_out)
    if usable is None:
        return None
    if not space.chooses_alpha:
        return Choice(default, space.aggregator.alpha, {})

    judge = Judge(held_out, usable, loss, margin=None if is_auto else 1)
    search = Search(judge, is_auto)
    search.enter(default, space.alphas)
    _enter_rivals(search, space.poolings[1:])
    guards: list[Guard] = [EachOutput(judge), RareClasses(judge), Repeats(judge)]
    if is_auto and judge.data.n_outputs > 1:  # one output's noise can decide the pooling of all
        guards.append(Quintiles(judge, judge.default, judge.default, is_strict=False))
    entered, winner = _best_harmless(search, guards) or (default, Candidate(default, np.inf))
    if space.watches_totals:
        entered, winner = _keeping_the_total(search, guards, entered, winner)

    if winner.pooling != entered:
        search.substitute(entered, winner.pooling)
    search.enter(winner.pooling, space.alphas)  # completes its path
    evidence = _evidence(space.alphas, search.poolings, winner.pooling, search.table(), is_auto)
    return Choice(winner.pooling, float(winner.alpha), evidence)


def no_choice(space: SearchSpace, is_auto: bool) -> Choice:
    """Return the plain mean, with paths of NaN, for a fit without enough held-out rows."""
    default = space.poolings[0]
    unknown = np.full((2, len(space.poolings), len(space.alphas)), np.nan)
    evidence = _evidence(space.alphas, space.poolings, default, unknown, is_auto)
    return Choice(default, np.inf, evidence)


def unbiased_predictions(judge: Judge) -> Floats:
    """Return the plainest held-out predictions that keep the total of their training targets."""
    space = judge.held_out.space
    is_pooled = space.poolings[0].size > 1 and space.balanced_poolings
    pooling = space.balanced_poolings[0] if is_pooled else space.poolings[0]
    return judge.predictions(pooling, np.inf)


def _enter_rivals(search: Search, poolings: Sequence[Pooling]) -> None:
    """Score these poolings at the cheap alphas, and the best of them at every alpha."""
    held_out = search.judge.held_out
    space = held_out.space
    cheap_alphas = np.array(space.task.ranking_concentrations) / space.n_members
    held_out.prepare(poolings, cheap_alphas)
    rivals = [pooling for pooling in poolings if search.differs(pooling, cheap_alphas)]
    for pooling in rivals:
        search.enter(pooling, cheap_alphas)
    if rivals:
        best = next(pooling for pooling, _ in search.ranking() if pooling in rivals)
        search.enter(best, space.alphas)


def _keeping_the_total(
    search: Search, guards: list[Guard], entered: Pooling, winner: Candidate
) -> tuple[Pooling, Candidate]:
    """Choose again if the winner misses the total.

    Even the plain trees can, by far, for rare large targets or under uneven weights. But where no
    candidate adds up, as under drift, it is enough to miss no more than they do.
    """
    judge = search.judge
    space = judge.held_out.space
    relative: list[Guard] = [Totals(judge, unbiased_predictions(judge))]
    absolute = [*relative, Totals(judge, None)] if space.needs_the_total else relative
    if not _objects(absolute, search, winner, entered):
        return entered, winner
    least_size = winner.pooling.size // _SIZES_APART
    _enter_rivals(search, [own for own in space.balanced_poolings if own.size >= least_size])
    for totals in (absolute, relative):
        if found := _best_harmless(search, guards + totals):
            return found
    return space.poolings[0], Candidate(space.poolings[0], np.inf)


def _best_harmless(search: Search, guards: list[Guard]) -> tuple[Pooling, Candidate] | None:
    """Return the best candidate to which no guard objects, after its pooling as it was entered.

    The two poolings differ if ``keep_distinct`` was added: to meet an objection, because it lowers
    the loss, or because the held-out rows could not show a class that it would save.
    """
    held_out = search.judge.held_out
    space = held_out.space
    overlooks_a_class = space.task.overlooks_a_class(held_out.data, held_out.rows)
    for candidate in search.ranking():
        entered = candidate.pooling
        is_harmful = _objects(guards, search, candidate, entered)
        if space.tries_distinct and entered.can_lose_what_stands_out:
            distinct = Candidate(entered.keeping_distinct(), candidate.alpha)
            helps = is_harmful or overlooks_a_class or search.beats(distinct, candidate)
            if helps and not _objects(guards, search, distinct, entered):
                return entered, distinct
        if not is_harmful:
            return entered, candidate
    return None


def _objects(
    guards: Sequence[Guard], search: Search, candidate: Candidate, entered: Pooling
) -> bool:
    predictions = search.predictions(candidate)
    return any(guard.harms(predictions, entered).any() for guard in guards)


def _evidence(
    alphas: Floats, poolings: Sequence[Pooling], chosen: Pooling, table: Floats, is_auto: bool
) -> dict[str, Any]:
    """Turn ``Search.table`` into the public attributes."""
    losses, standard_errors = table
    row = poolings.index(chosen)
    alpha_path = {"alpha": alphas, "loss": losses[row], "standard_error": standard_errors[row]}
    if not is_auto:
        return {"alpha_path_": alpha_path}
    pool_path = {
        "pool_size": np.array([pooling.size for pooling in poolings]),
        "pool_statistic": np.array([pooling.statistic for pooling in poolings]),
        "loss": losses,
        "standard_error": standard_errors,
    }
    return {"alpha_path_": alpha_path, "pool_path_": pool_path}
