"""The steps of one forest's fit, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._encoding import origins_of_numbers
from .._folds import FEWEST_ROWS, FoldPlan, TrainingRecord, TrainingSet
from .._model import (
    FEWEST_MEMBERS,
    Calibrated,
    ClassFactors,
    Forest,
    Rescaling,
    Trend,
    UnseenRows,
    Watch,
    rescaled,
)
from .._trees import PLAIN, Members, is_bag, is_vote
from .._utils import Floats, as_float32, note_work, warn
from ..aggregation import Aggregator
from ._choice import Choice, choose, no_choice
from ._eligibility import why_no_out_of_bag_rows
from ._growing import Grown, grow
from ._held_out import HeldOut
from ._holding_out import CannotHoldOut, hold_out
from ._plan import Plan, as_grown
from ._space import SearchSpace, most_rows, quantile_poolings
from ._totals import aims_at_other_shares, rescaling_for, warn_if_few_rows_hold_the_total
from ._trend_search import Chosen, with_best_trend
from ._watching import learn_watch
from .calibration import calibrate_forest, monotonic_widths, with_calibration
from .trend import TrendFit

# Below this alpha, the approximation can fall when a member's prediction rises.
_APPROXIMATION_MONOTONIC_FROM = 0.5


@dataclass(frozen=True)
class FittedForest:
    """The result. ``evidence`` holds the public attributes that held-out rows gave.

    ``unseen`` gives every training row with the members that missed it.
    """

    forest: Forest
    evidence: dict[str, Any]
    samples_are_lost: bool
    training_record: TrainingRecord | None
    held_out: HeldOut | None
    unseen: Callable[[], UnseenRows]
    trends_by_block: dict[int, Trend]
    is_frozen: bool
    rescaling: Rescaling | ClassFactors | None = None
    calibrated: Calibrated | None = None  # in place of the forest's own, under a constraint
    watch: Watch | None = None

    def out_of_bag(self, left_out_of_trend: bool = True) -> Floats:
        """Return shape (n_rows, n_outputs or n_classes), with NaN where every member saw a row.

        With ``left_out_of_trend=False``, a row's target keeps its part in the slopes of a trend.
        """
        rows = self.unseen() if left_out_of_trend else replace(self.unseen(), left_out_shifts=0.0)
        return rescaled(self.forest, self.rescaling).predict(rows)[..., 0]

    def held_out_predictions(self) -> Floats:
        """Do the same with the rows or the folds on which it was tuned."""
        forest, held_out = self.forest, self.held_out
        assert held_out is not None
        n_rows = len(held_out.data.y)
        if len(held_out.rows) < n_rows and not (held_out.has_folds or self.is_frozen):
            return self.out_of_bag()
        result = np.full((n_rows, forest.members.n_outputs), np.nan)
        result[held_out.rows] = held_out.predictions(forest.pooling, [forest.aggregator.alpha])[0]
        if held_out.has_folds:
            held_out.fill_in(result, forest, self.trends_by_block)
        return self.rescaling.of(result[..., None])[..., 0] if self.rescaling else result


class GrowsForest:
    """An estimator that ``fit_ensemble`` fits. A larger model can make it one of its parts."""

    def _fit(
        self, given: TrainingSet, folds: FoldPlan | None = None, calibrates: bool = True
    ) -> FittedForest:
        raise NotImplementedError


def fit_as_a_part(
    estimator: GrowsForest, data: TrainingSet, folds: FoldPlan | None, calibrates: bool
) -> FittedForest:
    return estimator._fit(data, folds, calibrates)


def fit_ensemble(
    estimator: Any, plan: Plan, data: TrainingSet, draw_seed: Callable[[], int], calibrates: bool
) -> FittedForest:
    """Grow, choose on held-out rows, calibrate, and score out of bag.

    ``draw_seed`` gives the seed of the BMM's draws and of every other random choice of ours. A
    model that will never be asked for quantiles saves time with ``calibrates=False``.
    """
    calibrates = calibrates and plan.task.calibrates
    grown = grow(plan, data)
    if not plan.frozen:
        note_work(len(data.y) * len(grown.members))
    plan = as_grown(plan, estimator, grown.members.ensemble.estimators_)
    # Only now, so that a RandomState instance grows the members that scikit-learn would.
    aggregator = replace(plan.aggregator, seed=draw_seed())

    plan = replace(plan, aggregator=aggregator)
    space = _search_space(plan, grown, calibrates)
    choice, held_out, fit = _choose(plan, data, grown, space)
    aggregator = replace(aggregator, alpha=choice.alpha)
    check_monotonic(aggregator, grown.members)
    forest = Forest(
        grown.members, aggregator, choice.pooling, node_statistics=grown.node_statistics
    )
    left_out_shifts: Any = 0.0
    if fit and held_out:
        forest = _around_trend(forest, fit.trend, held_out, data)
        left_out_shifts = np.zeros(data.columns.shape)
        times_tested = np.bincount(held_out.rows)[held_out.rows, None]
        np.add.at(left_out_shifts, held_out.rows, fit.left_out_shifts / times_tested)
    if forest.node_statistics:
        forest = replace(forest, tables=forest.node_statistics.store(choice.pooling))

    is_constrained = grown.members.has_monotonic_constraints
    reads_cells = held_out and (calibrates or plan.tuning == "auto")
    features = _features(data, plan.owner) if reads_cells else None
    if held_out and calibrates and not is_constrained:
        uses_errors = held_out.space.quantile_poolings and not held_out.has_folds
        out_of_bag = grown.out_of_bag if uses_errors else None
        categories = None if plan.folds.is_ordered else features  # errors in time come in runs
        calibration = calibrate_forest(held_out, forest, out_of_bag, categories)
        forest = replace(forest, calibration=calibration)

    fitted = FittedForest(
        forest,
        choice.evidence,
        samples_are_lost=plan.inherited.samples_are_lost,
        training_record=TrainingRecord.of(data, plan.folds)
        if _knows_its_rows(plan, grown)
        else None,
        held_out=held_out,
        unseen=lambda: replace(grown.out_of_bag, left_out_shifts=left_out_shifts),
        trends_by_block=fit.by_block if fit else {},
        is_frozen=plan.frozen,
    )
    if held_out and plan.watches_totals:
        fitted = _with_its_total(fitted, plan, data)
    if held_out and calibrates and is_constrained:
        model, predictions = rescaled(forest, fitted.rescaling), fitted.held_out_predictions()
        widths = monotonic_widths(held_out.data, predictions)
        found = with_calibration(model, held_out.data, predictions, held_out.splits(), *widths)
        fitted = replace(fitted, calibrated=found)
    if features is not None and not plan.is_a_part:
        fitted = replace(fitted, watch=_watch(fitted, plan, data, features))
    if not plan.oob_score:
        return fitted
    if not plan.replaces_out_of_bag:
        predictions = fitted.out_of_bag()
    else:
        predictions = (
            fitted.held_out_predictions() if held_out else np.full(data.truth.shape, np.nan)
        )
    scores = plan.task.out_of_bag_results(data, predictions, plan.oob_score)
    return replace(fitted, evidence=choice.evidence | scores)


def _with_its_total(fitted: FittedForest, plan: Plan, data: TrainingSet) -> FittedForest:
    """The total of forecasts is off by any drift, so those keep it as it is."""
    if plan.task.calibrates and not plan.is_a_part:
        warn_if_few_rows_hold_the_total(data, plan.owner)
    if plan.folds.is_ordered:
        return fitted
    held_out = fitted.held_out
    assert held_out is not None
    if data.classes is not None:
        plain = held_out.predictions(PLAIN, [np.inf])[0]
        if aims_at_other_shares(data.truth[held_out.rows], plain, data.weights[held_out.rows]):
            return fitted
    share_unseen = held_out.data.share_unseen
    return replace(
        fitted, rescaling=rescaling_for(data, fitted.held_out_predictions(), share_unseen)
    )


def _features(data: TrainingSet, owner: str) -> Any:
    """Give X as float32, or None where members other than trees read text or documents."""
    try:
        return as_float32(data.X, owner)
    except (TypeError, ValueError):
        return None


def _watch(fitted: FittedForest, plan: Plan, data: TrainingSet, X: Any) -> Watch | None:
    forest, held_out = fitted.forest, fitted.held_out
    assert held_out is not None
    predictions = np.full((len(data.y), forest.members.n_outputs), np.nan)
    predictions[held_out.rows] = held_out.predictions(forest.pooling, [forest.aggregator.alpha])[0]
    is_constrained = np.full(X.shape[1], forest.members.has_monotonic_constraints)
    signs = np.asarray(getattr(forest.members.ensemble, "monotonic_cst", None))
    if signs.shape == is_constrained.shape:
        is_constrained = signs != 0
    origins = origins_of_numbers(data.X, X.shape[1])
    is_forecast, is_auto = plan.folds.is_ordered, plan.tuning == "auto"
    return learn_watch(X, data, predictions, origins, is_constrained, is_forecast, is_auto)


def _around_trend(forest: Forest, trend: Trend, held_out: HeldOut, data: TrainingSet) -> Forest:
    """Give the trees' nodes the statistics of what the trend leaves of the targets."""
    node_statistics = held_out.node_statistics
    if node_statistics is None:
        assert forest.node_statistics is not None
        table = forest.members.checked_table(data.X, forest.members.ensemble)
        detrended = trend.baseline(trend.at(table)[..., None]).remove(data.columns)
        node_statistics = forest.node_statistics.around(detrended)
    return replace(forest, trend=trend, node_statistics=node_statistics)


def _knows_its_rows(plan: Plan, grown: Grown) -> bool:
    """Tell whether the rows that each member drew can be found again from the training set."""
    ensemble = plan.ensemble
    if plan.frozen or is_vote(ensemble) or not plan.inherited.same_rows:
        return False
    if is_bag(ensemble) and why_no_out_of_bag_rows(ensemble):
        return False
    return grown.samples.match_the_trees()


def _search_space(plan: Plan, grown: Grown, calibrates: bool) -> SearchSpace:
    aggregator = plan.aggregator
    for_quantiles: tuple = ()
    if calibrates and plan.knows_targets and grown.node_statistics and grown.data:
        for_quantiles = quantile_poolings(len(grown.data.y))
    return SearchSpace(
        plan.task,
        aggregator,
        plan.poolings,
        n_members=len(grown.members),
        # "oob" has few candidates, so its sample need not shrink with the outputs.
        most_rows=most_rows(1 if plan.tuning == "oob" else grown.members.n_outputs),
        tries_distinct=plan.tries_distinct,
        tries_balanced=plan.watches_totals and plan.tuning == "auto",
        watches_totals=plan.watches_totals,
        needs_the_total=plan.task.calibrates and not plan.folds.is_ordered,
        least_alpha=_least_alpha(aggregator.method, grown.members),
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
    if not is_auto:  # which is the default, and so takes a tiny table without a word
        kind = "held-out" if plan.finds_own_rows else "out-of-bag"
        warn(
            f"{plan.cause} {outcome}: too few {kind} rows. It needs {FEWEST_ROWS}, and counts an "
            f"out-of-bag row only if {FEWEST_MEMBERS} members missed it. Use more of either."
        )
    return fallback, held_out, None


def _least_alpha(method: str, members: Members) -> float:
    is_at_risk = method == "approx" and members.has_monotonic_constraints
    return _APPROXIMATION_MONOTONIC_FROM if is_at_risk else 0.0


def check_monotonic(aggregator: Aggregator, members: Members) -> None:
    if 0 < aggregator.alpha < _least_alpha(aggregator.method, members):
        raise ValueError(
            f"alpha must be 0 or at least {_APPROXIMATION_MONOTONIC_FROM} with method='approx', "
            f"which otherwise breaks monotonic_cst; got {aggregator.alpha}. Or use method='sample'."
        )
