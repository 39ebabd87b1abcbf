"""Which poolings a fit may use: those that were asked for, and that its ensemble allows."""

from typing import Any

import numpy as np

from .._members import is_tree, is_tree_class, is_vote
from .._nodes import BALANCED, PLAIN, Pooling, tree_key
from .._utils import check_choice, check_flag, check_integer
from ._request import Request
from ._warm_start import Inheritance

# Doubling, as the loss changes slowly with the size. A size of 2 hardly differs from 1 or 3.
_SIZES = (1, 3, 6, 12, 24, 48, 96)
_FROZEN = "around a FrozenEstimator, whose training rows are unknown"


def allowed_poolings(request: Request, auto: bool, inherited: Inheritance) -> tuple[Pooling, ...]:
    """Return the poolings to try, the plainest first. One that was asked for must be possible."""
    task = request.task
    ensemble = request.ensemble
    frozen = request.frozen
    size = request.pool_size
    statistic = request.pool_statistic
    if size is not None:
        size = check_integer("pool_size", size, 1)
    if statistic is not None:
        statistic = check_choice(
            "pool_statistic", statistic, (*task.statistics, BALANCED), ", or None"
        )
    distinct = request.keep_distinct is not None and check_flag(
        "keep_distinct", request.keep_distinct, "True, False or None"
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


def grown_poolings(
    request: Request, poolings: tuple[Pooling, ...], members: list
) -> tuple[Pooling, ...]:
    """Check again: a subclass may grow other members than its parameters say, such as pipelines."""
    if (poolings == (PLAIN,) and not request.trend) or all(map(is_tree, members)):
        return poolings
    if request.trend:
        obstacle = _why_no_pooling(request.ensemble, members)
        raise ValueError(f"trend must be False {obstacle}; got {request.trend!r}.")
    return allowed_poolings(request, False, Inheritance(earlier=request.ensemble))


def why_no_targets_by_node(request: Request, inherited: Inheritance) -> str | None:
    """Say what keeps us from new statistics of every tree's training targets, if anything does."""
    if request.frozen:
        return _FROZEN
    if not inherited.same_rows:
        return (
            "in this warm start, since the rows of the earlier trees are not known: a bag forgets "
            "them, and a forest needs the same X, y and weights"
        )
    return _why_no_pooling(request.ensemble, inherited.members)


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
