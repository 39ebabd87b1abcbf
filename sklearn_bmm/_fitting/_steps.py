"""The steps of ``fit``, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._members import Members, Pooling, Tables
from .._tuning import (
    FEWEST_MEMBERS,
    FEWEST_ROWS,
    Calibration,
    Choice,
    HeldOut,
    TrainingSet,
    Trials,
    calibrate,
    choose,
    copied_rows,
    most_rows,
    no_choice,
)
from .._utils import warn
from ..aggregation import Aggregator
from ._autologging import warn_if_autologged
from ._growing import Grown, grow
from ._holding_out import CannotHoldOut, hold_out
from ._plan import Plan, make_plan
from ._poolings import grown_poolings
from ._request import Request

# Below this alpha, the approximation can fall when a member's prediction rises.
_APPROXIMATION_MONOTONIC_FROM = 0.5


@dataclass(frozen=True)
class Fitted:
    """The result. ``evidence`` holds the public attributes that held-out rows gave."""

    members: Members
    aggregator: Aggregator
    pooling: Pooling
    tables: Tables
    calibration: Calibration | None
    evidence: dict[str, Any]
    sampling_key: str | None
    samples_are_lost: bool


def fit_ensemble(request: Request, data: TrainingSet, draw_seed: Callable[[], int]) -> Fitted:
    plan = make_plan(request, data)
    warn_if_autologged(plan)
    grown = grow(plan, data)
    members = grown.members
    plan = replace(
        plan, poolings=grown_poolings(request, plan.poolings, members.ensemble.estimators_)
    )
    # Only now, so that a RandomState instance grows the members that scikit-learn would.
    aggregator = replace(plan.aggregator, seed=draw_seed())
    # "oob" has few candidates, so its sample need not shrink with the outputs.
    n_rows = most_rows(1 if plan.tuning == "oob" else members.n_outputs)
    trials = Trials(plan.task, aggregator, plan.poolings, len(members), n_rows, plan.tries_distinct)

    try:
        held_out = hold_out(plan, data, grown, trials)
        choice = _choose(plan, trials, held_out)
    except CannotHoldOut as cause:
        warn(f"alpha='auto' keeps the mean (alpha_=inf): {cause}")
        held_out, choice = None, no_choice(trials, auto=True)
    aggregator = replace(aggregator, alpha=choice.alpha)
    _warn_if_not_monotonic(aggregator, members)
    calibration = None
    if held_out and plan.task.calibrates:
        rests_on_copies = plan.tuning != "auto" and copied_rows(data) is not None
        calibration = calibrate(held_out, choice, members, rests_on_copies)
    return Fitted(
        members=members,
        aggregator=aggregator,
        pooling=choice.pooling,
        tables=grown.book.to_store(choice.pooling) if grown.book else {},
        calibration=calibration,
        evidence=choice.evidence | _score_out_of_bag(plan, data, grown, choice, aggregator),
        sampling_key=plan.inherited.key,
        samples_are_lost=plan.inherited.samples_are_lost,
    )


def _choose(plan: Plan, trials: Trials, held_out: HeldOut | None) -> Choice:
    auto = plan.tuning == "auto"
    if not plan.tuning:
        return Choice(plan.poolings[0], plan.aggregator.alpha, {})
    if choice := held_out and choose(held_out, plan.loss, auto):
        return choice
    if not (auto and plan.task.tunes_by_default):
        warn(
            f"alpha={plan.tuning!r} keeps the mean (alpha_=inf): too few "
            f"{'held-out' if auto else 'out-of-bag'} rows. It needs {FEWEST_ROWS}, and counts "
            f"an out-of-bag row only if {FEWEST_MEMBERS} members missed it. Use more of either."
        )
    return no_choice(trials, auto)


def _score_out_of_bag(
    plan: Plan, data: TrainingSet, grown: Grown, choice: Choice, aggregator: Aggregator
) -> dict[str, Any]:
    if not plan.oob_score:
        return {}
    answers = (
        grown.book.answers(choice.pooling) if grown.book and not choice.pooling.is_plain else None
    )
    predictions = grown.out_of_bag.predict(plan.task, aggregator, answers)
    return plan.task.out_of_bag_results(data, predictions, plan.oob_score)


def _warn_if_not_monotonic(aggregator: Aggregator, members: Members) -> None:
    if (
        aggregator.method == "approx"
        and 0 < aggregator.alpha < _APPROXIMATION_MONOTONIC_FROM
        and any(getattr(m, "monotonic_cst", None) is not None for m in members.ensemble.estimators_)
    ):
        warn(
            f"method='approx' can break monotonic_cst when alpha is below 0.5; got "
            f"{aggregator.alpha}. Use method='sample' or 'exact'."
        )
