"""The steps of ``fit``, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._folds import FEWEST_ROWS, TrainingSet
from .._model import FEWEST_MEMBERS, Predictor, Trend
from .._trees import Members
from .._utils import Floats, note_work, warn
from ..aggregation import Aggregator
from ._choice import Choice, choose, no_choice
from ._growing import Grown, grow, warn_if_autologged
from ._held_out import HeldOut
from ._holding_out import CannotHoldOut, hold_out
from ._plan import Plan, grown_poolings
from ._record import training_record
from ._rescaling import has_uneven_weights, rescaling_for
from ._space import SearchSpace, most_rows, quantile_poolings
from ._trend_search import Chosen, with_best_trend
from .calibration import calibrate
from .trend import TrendFit

# Below this alpha, the approximation can fall when a member's prediction rises.
_APPROXIMATION_MONOTONIC_FROM = 0.5


@dataclass(frozen=True)
class Fitted:
    """The result. ``evidence`` holds the public attributes that held-out rows gave.

    ``out_of_bag`` returns every training row's prediction from the members that missed it. With
    ``left_out_of_trend=False``, the row's target keeps its part in the slopes of a trend.
    """

    predictor: Predictor
    evidence: dict[str, Any]
    sampling_key: str | None
    samples_are_lost: bool
    training_record: dict[str, Any] | None
    held_out: HeldOut | None
    out_of_bag: Callable[..., Floats]
    trends_by_block: dict[int, Trend]

    def scored_predictions(self) -> Floats:
        """Return shape (n_rows, n_outputs or n_classes), with NaN beyond the rows of the choice."""
        predictor = self.predictor
        held_out = self.held_out
        assert held_out is not None
        result = np.full((len(held_out.data.y), predictor.members.n_outputs), np.nan)
        (predictions,) = held_out.predictions(predictor.pooling, [predictor.aggregator.alpha])
        result[held_out.rows] = predictor.rescaled(predictions[..., None])[..., 0]
        return result

    def held_out_predictions(self) -> Floats:
        """Do the same for every row that can be held out."""
        result = self.scored_predictions()
        assert self.held_out is not None
        if self.held_out.has_folds:
            self.held_out.fill_in(result, self.predictor, self.trends_by_block)
        elif len(self.held_out.rows) < len(result):
            return self.out_of_bag()
        return result


def fit_ensemble(
    estimator: Any, plan: Plan, data: TrainingSet, draw_seed: Callable[[], int], calibrates: bool
) -> Fitted:
    """Grow, choose on held-out rows, calibrate, and score out of bag.

    ``draw_seed`` gives the seed of the BMM's draws and of every other random choice of ours. A
    model that will never be asked for quantiles saves time with ``calibrates=False``.
    """
    calibrates = calibrates and plan.task.calibrates
    warn_if_autologged(plan)
    grown = grow(plan, data)
    if not plan.frozen:
        note_work(len(data.y) * len(grown.members))
    poolings = grown_poolings(plan, estimator, grown.members.ensemble.estimators_)
    # Only now, so that a RandomState instance grows the members that scikit-learn would.
    aggregator = replace(plan.aggregator, seed=draw_seed())

    space = _search_space(plan, grown, aggregator, poolings, calibrates)
    choice, held_out, fit = _choose(plan, data, grown, space)
    aggregator = replace(aggregator, alpha=choice.alpha)
    _warn_if_not_monotonic(aggregator, grown.members)
    predictor = Predictor(
        grown.members, aggregator, choice.pooling, node_statistics=grown.node_statistics
    )
    left_out_shifts: Any = np.zeros(data.columns.shape) if fit else 0.0
    if fit and held_out and grown.node_statistics:
        predictor.trend = fit.trend
        table = grown.members.checked_table(data.X, grown.members.ensemble)
        detrended = fit.trend.baseline(fit.trend.at(table)[..., None]).remove(data.columns)
        predictor.node_statistics = held_out.node_statistics or grown.node_statistics.around(
            detrended
        )
        times_tested = np.bincount(held_out.rows)[held_out.rows, None]
        np.add.at(left_out_shifts, held_out.rows, fit.left_out_shifts / times_tested)
    if predictor.node_statistics:
        predictor.tables = predictor.node_statistics.store(choice.pooling)

    if held_out and calibrates:
        ignores_duplicates = not (plan.finds_own_rows or plan.frozen)
        has_duplicates = ignores_duplicates and plan.folds.duplicates is not None
        uses_errors = held_out.space.quantile_poolings and not held_out.has_folds
        out_of_bag = grown.out_of_bag if uses_errors else None
        predictor.calibration = calibrate(held_out, predictor, out_of_bag, has_duplicates)

    def predict_out_of_bag(left_out_of_trend: bool = True) -> Floats:
        shifts = left_out_shifts if left_out_of_trend else 0.0
        return predictor.predict(replace(grown.out_of_bag, left_out_shifts=shifts))[..., 0]

    fitted = Fitted(
        predictor,
        choice.evidence,
        sampling_key=plan.inherited.key,
        samples_are_lost=plan.inherited.samples_are_lost,
        training_record=training_record(plan, grown, data),
        held_out=held_out,
        out_of_bag=predict_out_of_bag,
        trends_by_block=fit.by_block if fit else {},
    )
    if held_out and _keeps_weighted_totals(plan, data):
        unseen = fitted.scored_predictions if plan.frozen else fitted.held_out_predictions
        predictor.rescaling = rescaling_for(data, unseen())
    if not plan.oob_score:
        return fitted
    scores = plan.task.out_of_bag_results(data, predict_out_of_bag(), plan.oob_score)
    return replace(fitted, evidence=choice.evidence | scores)


def _keeps_weighted_totals(plan: Plan, data: TrainingSet) -> bool:
    """Other losses do not aim at a mean, and the total of forecasts is off by any drift."""
    is_wanted = plan.watches_totals and plan.loss == "squared_error"
    return is_wanted and has_uneven_weights(data) and not plan.folds.is_ordered


def _search_space(
    plan: Plan, grown: Grown, aggregator: Aggregator, poolings: tuple, calibrates: bool
) -> SearchSpace:
    for_quantiles: tuple = ()
    if calibrates and plan.knows_targets and grown.node_statistics and grown.data:
        for_quantiles = quantile_poolings(len(grown.data.y))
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
        quantile_poolings=for_quantiles,
    )


def _choose(
    plan: Plan, data: TrainingSet, grown: Grown, space: SearchSpace
) -> tuple[Choice, HeldOut | None, TrendFit | None]:
    """Choose alpha, the pooling and the trend. Without rows for that, warn and keep the default."""
    is_auto = plan.tuning == "auto"
    fallback = Choice(space.poolings[0], plan.aggregator.alpha, {})
    outcome = "finds no trend"
    if plan.tuning:
        fallback = no_choice(space, is_auto)
        outcome = "keeps the mean (alpha_=inf)"
    try:
        held_out = hold_out(plan, data, grown, space)
    except CannotHoldOut as why:
        warn(f"{plan.cause} {outcome}: {why}")
        return fallback, None, None
    if not (plan.tuning or plan.trend):
        return fallback, held_out, None
    if held_out and (choice := choose(held_out, plan.loss, is_auto)):
        chosen = Chosen(choice, held_out)
        return with_best_trend(plan, data, grown, chosen) if plan.trend else chosen
    if not (is_auto and plan.task.tunes_by_default):
        kind = "held-out" if plan.finds_own_rows or is_auto else "out-of-bag"
        warn(
            f"{plan.cause} {outcome}: too few {kind} rows. It needs {FEWEST_ROWS}, and counts an "
            f"out-of-bag row only if {FEWEST_MEMBERS} members missed it. Use more of either."
        )
    return fallback, held_out, None


def _warn_if_not_monotonic(aggregator: Aggregator, members: Members) -> None:
    if (
        aggregator.method == "approx"
        and 0 < aggregator.alpha < _APPROXIMATION_MONOTONIC_FROM
        and members.has_monotonic_constraints
    ):
        warn(
            f"method='approx' can break monotonic_cst when alpha is below 0.5; got "
            f"{aggregator.alpha}. Use method='sample' or 'exact'."
        )
