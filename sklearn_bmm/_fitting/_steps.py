"""The steps of ``fit``, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._calibration import calibrate
from .._choice import Choice, choose, no_choice
from .._held_out import (
    FEWEST_MEMBERS,
    SearchSpace,
    copied_rows,
    most_rows,
    quantile_poolings,
)
from .._members import Members
from .._predictor import Predictor
from .._tasks import FEWEST_ROWS, TrainingSet
from .._utils import note_work, warn
from ..aggregation import Aggregator
from ._autologging import warn_if_autologged
from ._growing import Grown, grow
from ._holding_out import CannotHoldOut, hold_out
from ._plan import Plan, make_plan
from ._poolings import grown_poolings
from ._request import Request
from ._trend_search import Chosen, with_best_trend

# Below this alpha, the approximation can fall when a member's prediction rises.
_APPROXIMATION_MONOTONIC_FROM = 0.5


@dataclass(frozen=True)
class Fitted:
    """The result. ``evidence`` holds the public attributes that held-out rows gave."""

    predictor: Predictor
    evidence: dict[str, Any]
    sampling_key: str | None
    samples_are_lost: bool


def fit_ensemble(request: Request, data: TrainingSet, draw_seed: Callable[[], int]) -> Fitted:
    plan = make_plan(request, data)
    warn_if_autologged(plan)
    grown = grow(plan, data)
    if not plan.frozen:
        note_work(len(data.y) * len(grown.members))
    poolings = grown_poolings(request, plan.poolings, grown.members.ensemble.estimators_)
    # Only now, so that a RandomState instance grows the members that scikit-learn would.
    aggregator = replace(plan.aggregator, seed=draw_seed())
    model = _choose(plan, data, grown, _search_space(plan, grown, aggregator, poolings))
    choice, values = model.choice, model.node_values
    aggregator = replace(aggregator, alpha=choice.alpha)
    _warn_if_not_monotonic(aggregator, grown.members)
    predictor = Predictor(
        grown.members, aggregator, choice.pooling, model.trend, node_values=values
    )
    if values:
        predictor.tables = values.store(choice.pooling)
    if (held_out := model.held_out) and plan.task.calibrates:
        has_copies = not (plan.finds_own_rows or plan.frozen) and copied_rows(data) is not None
        has_bag = held_out.space.quantile_poolings and not held_out.has_folds
        out_of_bag = grown.out_of_bag if has_bag else None
        predictor.calibration = calibrate(held_out, predictor, out_of_bag, has_copies)
    evidence = choice.evidence
    if plan.oob_score:
        predictions = predictor.predict(replace(grown.out_of_bag, corrections=model.corrections))[
            ..., 0
        ]
        evidence = evidence | plan.task.out_of_bag_results(data, predictions, plan.oob_score)
    return Fitted(predictor, evidence, plan.inherited.key, plan.inherited.samples_are_lost)


def _search_space(plan: Plan, grown: Grown, aggregator: Aggregator, poolings: tuple) -> SearchSpace:
    has_quantiles = plan.task.calibrates and plan.knows_targets and grown.node_values is not None
    return SearchSpace(
        plan.task,
        aggregator,
        poolings,
        n_members=len(grown.members),
        # "oob" has few candidates, so its sample need not shrink with the outputs.
        most_rows=most_rows(1 if plan.tuning == "oob" else grown.members.n_outputs),
        tries_distinct=plan.tries_distinct,
        watches_totals=plan.watches_totals,
        chooses_alpha=bool(plan.tuning),
        quantile_poolings=quantile_poolings(len(grown.data.y))
        if has_quantiles and grown.data
        else (),
    )


def _choose(plan: Plan, data: TrainingSet, grown: Grown, space: SearchSpace) -> Chosen:
    auto = plan.tuning == "auto"
    fallback = Choice(space.poolings[0], plan.aggregator.alpha, {})
    fallback = no_choice(space, auto) if plan.tuning else fallback
    outcome = "keeps the mean (alpha_=inf)" if plan.tuning else "finds no trend"
    try:
        held_out = hold_out(plan, data, grown, space)
    except CannotHoldOut as why:
        warn(f"{plan.cause} {outcome}: {why}")
        return Chosen(fallback, None, grown.node_values)
    if not (plan.tuning or plan.trend):
        return Chosen(fallback, held_out, grown.node_values)
    if held_out and (choice := choose(held_out, plan.loss, auto)):
        model = Chosen(choice, held_out, grown.node_values)
        return with_best_trend(plan, data, grown.members, model) if plan.trend else model
    if not (auto and plan.task.tunes_by_default):
        warn(
            f"{plan.cause} {outcome}: too few "
            f"{'held-out' if plan.finds_own_rows or auto else 'out-of-bag'} rows. It needs "
            f"{FEWEST_ROWS}, and counts an out-of-bag row only if {FEWEST_MEMBERS} members missed "
            "it. Use more of either."
        )
    return Chosen(fallback, held_out, grown.node_values)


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
