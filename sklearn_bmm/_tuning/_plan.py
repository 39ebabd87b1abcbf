"""Check an estimator's parameters, and say what its ``fit`` will do, before any tree is grown."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._folds import FoldPlan, Task, TrainingSet, aims_at_the_mean, check_class_count
from .._trees import BALANCED, PLAIN, Pooling, is_tree, is_tree_class, is_vote, tree_key
from .._utils import Floats, check_alpha, check_choice, check_flag, check_integer, is_integer
from ..aggregation import Aggregator
from ._eligibility import sees_every_row, why_no_out_of_bag_rows
from ._warm_start import Earlier, Inheritance, inheritance

MAX_STORED_DRAWS = 250_000_000  # draws times members, of which the stored half takes 1 GB
_MOST_MEMBERS = 100_000_000  # even stumps would then fill hundreds of gigabytes

# Doubling, as the loss changes slowly with the size. A size of 2 hardly differs from 1 or 3.
_SIZES = (1, 3, 6, 12, 24, 48, 96)
_FROZEN = "around a FrozenEstimator, whose training rows are unknown"


@dataclass(frozen=True)
class Plan:
    """The checked parameters. Where alpha is to be chosen, ``aggregator`` has the mean's."""

    owner: str
    task: Task
    ensemble: Any
    unfitted: Any  # a copy of it for the folds
    frozen: bool
    inherited: Inheritance
    aggregator: Aggregator
    tuning: str | None  # "auto" or "oob", if alpha is to be chosen
    poolings: tuple[Pooling, ...]
    tries_distinct: bool  # this and the next are as in ``SearchSpace``
    watches_totals: bool
    trend: bool | str
    knows_targets: bool  # of every tree, by node
    cause: str  # the option for which rows are held out
    loss: str | Callable
    oob_score: bool | Callable
    finds_own_rows: bool  # out of bag or in folds, whichever does not mislead
    has_out_of_bag_rows: bool
    replaces_out_of_bag: bool  # by folds, also for ``oob_score``
    folds: FoldPlan
    is_a_part: bool  # of a larger model, which will ask for every held-out row


def tuning_of(alpha: Any) -> str | None:
    """Return "auto" or "oob" if alpha is one of those, and otherwise None."""
    return alpha if isinstance(alpha, str) and alpha in ("auto", "oob") else None


def make_plan(
    estimator: Any,
    task: Task,
    ensemble: Any,
    data: TrainingSet,
    *,
    frozen: bool,
    earlier: Earlier | None,
    folds: FoldPlan | None,
) -> Plan:
    """Raise for any parameter that is bad, or that conflicts with another or with the data.

    ``ensemble`` is the one to fit, or the ``frozen`` one. A larger model hands its ``folds`` down.
    """
    tuning = tuning_of(estimator.alpha)
    task.check_loss(estimator.oob_loss)
    aggregator = _checked_aggregator(estimator, ensemble, frozen)
    trend = _checked_trend(estimator.trend)
    cause = f"alpha={tuning!r}" if tuning else f"trend={trend!r}"
    if tuning and data.classes is not None:
        check_class_count(data.classes, type(estimator).__name__)
    if tuning == "oob" or (trend and not frozen):
        _check_not_negative(data.weights, cause)
    oob_score = not frozen and _take_oob_score(ensemble)
    inherited = Inheritance() if frozen else inheritance(earlier, ensemble, data)
    obstacle = _FROZEN if frozen else _why_no_targets_by_node(ensemble, inherited)
    if trend and obstacle:
        raise ValueError(f"trend must be False {obstacle}; got {trend!r}.")
    if trend is None:
        is_warm = getattr(ensemble, "warm_start", False)
        trend = "auto" if tuning == "auto" and not (obstacle or is_warm) else False
    are_used = tuning == "auto" or bool(trend and not tuning)
    _check_folds_are_used(estimator, task, data, are_used, frozen)
    is_a_part = folds is not None
    folds = folds or FoldPlan(task, data, estimator.cv)
    option = "alpha='oob'" if tuning == "oob" else "oob_score" if oob_score else None
    may_use_folds = not frozen and (tuning == "auto" or bool(trend))
    wants_out_of_bag = bool(option) or (may_use_folds and folds.splits is None)
    has_out_of_bag_rows = wants_out_of_bag and _has_out_of_bag_rows(ensemble, inherited, option)
    # Rows that the members have seen after all, or whose duplicates they have, are not out of bag.
    replaces_out_of_bag = bool(option) and not (has_out_of_bag_rows and folds.duplicates is None)
    finds_own_rows = may_use_folds or replaces_out_of_bag
    keeps_total = bool(tuning) and folds.task.keeps_total and aims_at_the_mean(estimator.oob_loss)
    return Plan(
        owner=type(estimator).__name__,
        task=folds.task,
        ensemble=ensemble,
        unfitted=deepcopy(ensemble) if finds_own_rows else None,
        frozen=frozen,
        inherited=inherited,
        aggregator=aggregator,
        tuning=tuning,
        poolings=_allowed_poolings(estimator, task, ensemble, frozen, inherited),
        tries_distinct=tuning == "auto" and estimator.keep_distinct is None,
        watches_totals=keeps_total and estimator.pool_statistic in (None, BALANCED),
        trend=trend,
        knows_targets=obstacle is None,
        cause=cause,
        loss=estimator.oob_loss,
        oob_score=oob_score,
        finds_own_rows=finds_own_rows,
        has_out_of_bag_rows=has_out_of_bag_rows,
        replaces_out_of_bag=replaces_out_of_bag,
        folds=folds,
        is_a_part=is_a_part,
    )


def _checked_trend(trend: Any) -> bool | str | None:
    if trend is None:
        return None
    is_auto = isinstance(trend, str) and trend == "auto"
    return "auto" if is_auto else check_flag("trend", trend, "None, True, False or 'auto'")


def _checked_aggregator(estimator: Any, ensemble: Any, frozen: bool) -> Aggregator:
    """Check the parameters of the BMM. The seed comes later, once the members are grown."""
    tuning = tuning_of(estimator.alpha)
    alpha = np.inf if tuning else check_alpha(estimator.alpha, also_allowed=", 'auto' or 'oob'")
    aggregator = Aggregator.checked(alpha, estimator.method, estimator.n_draws, 0, estimator.n_jobs)
    if frozen and tuning == "oob":
        raise ValueError(
            "alpha='oob' is not available around a FrozenEstimator, whose training rows are "
            "unknown. Use alpha='auto' or GridSearchCV on held-out rows instead."
        )
    n_members = _count_members(ensemble, frozen)
    if n_members > _MOST_MEMBERS:
        raise ValueError(f"n_estimators must be at most {_MOST_MEMBERS:,}; got {n_members}.")
    check_draws_fit(aggregator, n_members)
    return aggregator


def _check_folds_are_used(
    estimator: Any, task: Task, data: TrainingSet, are_used: bool, frozen: bool
) -> None:
    """Refuse ``cv`` or ``groups`` if it would go unused."""
    given = [
        name for name, value in (("cv", estimator.cv), ("groups", data.groups)) if value is not None
    ]
    if given and not are_used:
        or_trend = ", or a trend with a number for alpha" if task.calibrates else ""
        raise ValueError(
            f"{given[0]} must be None unless alpha='auto'{or_trend}, as it would go unused; got "
            f"it with alpha={estimator.alpha!r}."
        )
    if given and frozen:
        raise ValueError(
            f"{given[0]} must be None around a FrozenEstimator, as it would go unused: nothing is "
            "refitted, and all the rows given to fit are held out."
        )


def _check_not_negative(weights: Floats, cause: str) -> None:
    if (weights < 0).any():
        raise ValueError(f"sample_weight must not be negative with {cause}; got {weights.min()}.")


def _has_out_of_bag_rows(ensemble: Any, inherited: Inheritance, option: str | None) -> bool:
    """Tell whether it will have them, and raise if not when ``option`` depends on them."""
    need = why_no_out_of_bag_rows(ensemble)
    if need is None and not inherited.same_rows:
        need = (
            "the same y, X, sample_weight, bootstrap and max_samples in every fit with "
            "warm_start=True, and no trees from elsewhere, or seen rows would pass for unseen; "
            "they have changed. Refit with warm_start=False."
        )
    if need and option:
        raise ValueError(
            f"{option} needs {need} Without such rows, alpha='auto' and cross-validation use folds."
        )
    return need is None and not sees_every_row(ensemble)


def _count_members(ensemble: Any, frozen: bool) -> int:
    """Return the number of members that the ensemble has, or will have."""
    if frozen:
        return len(ensemble.estimators_)
    count = getattr(ensemble, "n_estimators", len(getattr(ensemble, "estimators", ())))
    return count if is_integer(count) else 1  # the ensemble refuses anything else itself


def check_draws_fit(aggregator: Aggregator, n_members: int) -> None:
    """Refuse a number of draws whose weights would be too large to store."""
    most = MAX_STORED_DRAWS // max(1, n_members)
    if aggregator.method == "sample" and aggregator.n_draws > most:
        raise ValueError(
            f"n_draws must be at most {most:,} for {n_members} members, since the model "
            f"stores its draws; got {aggregator.n_draws!r}. method='exact' needs no draws. Or "
            f"lower n_estimators, which is {n_members}."
        )


def _take_oob_score(ensemble: Any) -> bool | Callable:
    """Switch off the ensemble's own out-of-bag score, which is the mean's, and return it."""
    oob_score: Any = getattr(ensemble, "oob_score", False)
    if not (isinstance(oob_score, bool | np.bool_) or callable(oob_score)):
        raise ValueError(f"oob_score must be True, False or a callable; got {oob_score!r}.")
    if oob_score:
        ensemble.oob_score = False
    return oob_score if callable(oob_score) else bool(oob_score)


def _allowed_poolings(
    estimator: Any, task: Task, ensemble: Any, frozen: bool, inherited: Inheritance
) -> tuple[Pooling, ...]:
    """Return the poolings to try, the plainest first. One that was asked for must be possible."""
    auto = tuning_of(estimator.alpha) == "auto"
    size = estimator.pool_size
    statistic = estimator.pool_statistic
    if size is not None:
        size = check_integer("pool_size", size, 1)
    if statistic is not None:
        statistic = check_choice(
            "pool_statistic", statistic, (*task.statistics, BALANCED), ", or None"
        )
    distinct = estimator.keep_distinct is not None and check_flag(
        "keep_distinct", estimator.keep_distinct, "True, False or None"
    )
    sizes = _SIZES if auto and size is None else (size or 1,)
    statistics = task.statistics if auto and statistic is None else (statistic or "mean",)

    if obstacle := _why_no_pooling(ensemble, ensemble.estimators_ if frozen else inherited.members):
        if size not in (None, 1):
            raise ValueError(f"pool_size must be None or 1 {obstacle}; got {size}.")
        if distinct:
            raise ValueError(f"keep_distinct must be None or False {obstacle}; got True.")
        sizes = (1,)
    if obstacle := obstacle or _why_no_medians(frozen, inherited):
        if statistic == "median":
            raise ValueError(f"pool_statistic must be None or 'mean' {obstacle}; got 'median'.")
        statistics = (statistic or "mean",)
    return tuple(Pooling(size, statistic, distinct) for statistic in statistics for size in sizes)


def as_grown(plan: Plan, estimator: Any, members: list) -> Plan:
    """Check again: a subclass may grow other members than its parameters say, such as pipelines."""
    if (plan.poolings == (PLAIN,) and not plan.trend) or all(map(is_tree, members)):
        return plan
    if estimator.trend:
        obstacle = _why_no_pooling(plan.ensemble, members)
        raise ValueError(f"trend must be False {obstacle}; got {plan.trend!r}.")
    grown = Inheritance(earlier=plan.ensemble)
    poolings = _allowed_poolings(estimator, plan.task, plan.ensemble, plan.frozen, grown)
    return replace(plan, poolings=poolings, trend=False)


def _why_no_targets_by_node(ensemble: Any, inherited: Inheritance) -> str | None:
    """Say what keeps us from new statistics of every tree's training targets, if anything does."""
    if not inherited.same_rows:
        return (
            "in this warm start, since the rows of the earlier trees are not known: a bag forgets "
            "them, and a forest needs the same X, y and weights"
        )
    return _why_no_pooling(ensemble, inherited.members)


def _why_no_pooling(ensemble: Any, members: list) -> str | None:
    """Finish the sentence "pool_size must be None or 1 ...", or return None if it may pool."""
    if is_vote(ensemble):
        return "for a vote, since it needs a forest or a bag of trees"
    # A bag's None is a tree.
    template = ensemble.estimator
    others = [] if template is None or is_tree_class(template) else [template]
    others += [member for member in members if not is_tree(member)]
    if others:
        return f"for {type(others[0]).__name__} members, since it needs decision trees"
    constraints = [getattr(part, "monotonic_cst", None) for part in (ensemble, template, *members)]
    if any(constraint is not None and np.any(constraint) for constraint in constraints):
        return "with monotonic_cst, which it can break"
    return None


def _why_no_medians(frozen: bool, inherited: Inheritance) -> str | None:
    """Do the same for the median, which needs each tree's training targets."""
    if frozen:
        return _FROZEN
    if not inherited.same_rows and not all(
        tree_key(tree) in inherited.tables.get("median", ()) for tree in inherited.members
    ):
        return "in this warm start, since the rows of the earlier trees are no longer known"
    return None
