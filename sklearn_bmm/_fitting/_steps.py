"""The steps of ``fit``, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._members import AnswerBook, Members, Pooling, Tables, Trend
from .._tuning import (
    FEWEST_MEMBERS,
    FEWEST_ROWS,
    Calibration,
    Choice,
    HeldOut,
    TrainingSet,
    TreeTargets,
    Trials,
    calibrate,
    choose,
    copied_rows,
    fit_trend,
    most_rows,
    no_choice,
    quantile_poolings,
    trend_wins,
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
    trend: Trend | None
    tables: Tables
    calibration: Calibration | None
    evidence: dict[str, Any]
    sampling_key: str | None
    samples_are_lost: bool


@dataclass(frozen=True)
class _Model:
    """A choice, with the held-out rows that judged it and the book that answers for it."""

    choice: Choice
    held_out: HeldOut | None
    book: AnswerBook | None
    trend: Trend | None = None


def fit_ensemble(request: Request, data: TrainingSet, draw_seed: Callable[[], int]) -> Fitted:
    plan = make_plan(request, data)
    warn_if_autologged(plan)
    grown = grow(plan, data)
    members = grown.members
    poolings = grown_poolings(request, plan.poolings, members.ensemble.estimators_)
    # Only now, so that a RandomState instance grows the members that scikit-learn would.
    aggregator = replace(plan.aggregator, seed=draw_seed())
    # "oob" has few candidates, so its sample need not shrink with the outputs.
    n_rows = most_rows(1 if plan.tuning == "oob" else members.n_outputs)
    has_quantiles = plan.task.calibrates and plan.knows_targets and grown.book is not None
    trials = Trials(
        plan.task,
        aggregator,
        poolings,
        len(members),
        n_rows,
        plan.tries_distinct,
        bool(plan.tuning),
        quantile_poolings(len(data.y)) if has_quantiles else (),
    )

    model = _choose(plan, data, grown, trials)
    choice, aggregator = model.choice, replace(aggregator, alpha=model.choice.alpha)
    _warn_if_not_monotonic(aggregator, members)
    return Fitted(
        members=members,
        aggregator=aggregator,
        pooling=choice.pooling,
        trend=model.trend,
        tables=model.book.to_store(choice.pooling) if model.book else {},
        calibration=_calibrate(plan, data, grown, model),
        evidence=choice.evidence | _score_out_of_bag(plan, data, grown, model, aggregator),
        sampling_key=plan.inherited.key,
        samples_are_lost=plan.inherited.samples_are_lost,
    )


def _choose(plan: Plan, data: TrainingSet, grown: Grown, trials: Trials) -> _Model:
    auto = plan.tuning == "auto"
    fallback = Choice(trials.poolings[0], plan.aggregator.alpha, {})
    fallback = no_choice(trials, auto) if plan.tuning else fallback
    outcome = "keeps the mean (alpha_=inf)" if plan.tuning else "finds no trend"
    try:
        held_out = hold_out(plan, data, grown, trials)
    except CannotHoldOut as why:
        warn(f"{plan.cause} {outcome}: {why}")
        return _Model(fallback, None, grown.book)
    if not (plan.tuning or plan.trend):
        return _Model(fallback, held_out, grown.book)
    if held_out and (choice := choose(held_out, plan.loss, auto)):
        model = _Model(choice, held_out, grown.book)
        return _try_trend(plan, grown.members, model) if plan.trend else model
    if not (auto and plan.task.tunes_by_default):
        warn(
            f"{plan.cause} {outcome}: too few "
            f"{'held-out' if plan.finds_own_rows or auto else 'out-of-bag'} rows. It needs "
            f"{FEWEST_ROWS}, and counts an out-of-bag row only if {FEWEST_MEMBERS} members missed "
            "it. Use more of either."
        )
    return _Model(fallback, held_out, grown.book)


def _try_trend(plan: Plan, members: Members, plain: _Model) -> _Model:
    """Choose again on the targets less a trend, and keep that if it wins."""
    assert plain.held_out is not None
    assert plain.book is not None
    if not (found := fit_trend(plain.held_out, plain.choice, members, plain.book)):
        return plain
    trend, corrections = found
    values = trend.at(members.checked_table(plain.held_out.data.X, members.ensemble))
    held_out = plain.held_out.around(trend, values, corrections)
    choice = choose(held_out, plan.loss, plan.tuning == "auto")
    if choice is None:
        return plain
    if trend_wins((plain.held_out, plain.choice), (held_out, choice), plan.loss):
        book = held_out.book or plain.book.around(values)
        return _Model(choice.beside(plain.choice), held_out, book, trend)
    return replace(plain, choice=plain.choice.beside(choice))


def _calibrate(plan: Plan, data: TrainingSet, grown: Grown, model: _Model) -> Calibration | None:
    held_out, trees = model.held_out, None
    if not (held_out and plan.task.calibrates):
        return None
    rests_on_copies = not (plan.finds_own_rows or plan.frozen) and copied_rows(data) is not None
    # On rows that have been seen, the trees' quantiles would win by having no width at all.
    if held_out.trials.quantile_poolings and model.book and not rests_on_copies:
        trees = TreeTargets(
            model.book, model.trend, None if held_out.has_folds else grown.out_of_bag
        )
    return calibrate(held_out, model.choice, grown.members, trees, rests_on_copies)


def _score_out_of_bag(
    plan: Plan, data: TrainingSet, grown: Grown, model: _Model, aggregator: Aggregator
) -> dict[str, Any]:
    if not plan.oob_score:
        return {}
    rows, pooling, trend = grown.out_of_bag, model.choice.pooling, model.trend
    answers = (
        model.book.answers(pooling) if model.book and (trend or not pooling.is_plain) else None
    )
    predictions = rows.predict(plan.task, aggregator, answers)
    if trend:
        predictions = trend.clipped(predictions + trend.at(rows.table))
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
