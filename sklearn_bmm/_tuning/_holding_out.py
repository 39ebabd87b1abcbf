"""Decide which rows are held out, and from which ensembles."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._folds import FEWEST_ROWS, N_FOLDS, Splits, TrainingSet, count_distinct
from .._model import UnseenRows
from ._eligibility import check_unseen
from ._growing import Grown, grow_fold
from ._held_out import Fold, HeldOut
from ._plan import Plan
from ._space import SearchSpace

# Below this, so much weight is on rows that are never out of bag that folds take over.
_LEAST_WEIGHT_OUT_OF_BAG = 0.8
# The same for the members that miss the weighted rows, over those that miss any row.
_LEAST_MEMBERS_OUT_OF_BAG = 0.25
_BYTES_OF_KEPT_FOLDS = 2**28  # 256 MiB. Larger folds are scored one at a time and dropped
_BYTES_OF_A_NODE = 160  # with the maps of every pooling


class CannotHoldOut(Exception):
    """The members fail on rows that ``alpha="auto"`` held out of its own accord."""


def hold_out(plan: Plan, data: TrainingSet, grown: Grown, space: SearchSpace) -> HeldOut | None:
    """Give the first source that applies, or None if no rows are needed or to be had."""
    if not (plan.finds_own_rows or plan.tuning or (plan.oob_score and plan.task.calibrates)):
        return None
    if plan.tuning and (data.weights < 0).any():  # which no loss can be weighted by
        return None
    if plan.frozen:
        return _from_one(_given_rows(data, grown), data, grown, space)
    if not plan.finds_own_rows:
        return _from_one(grown.out_of_bag, data, grown, space)
    if plan.folds.splits is None:
        if (duplicates := plan.folds.groups) is not None:
            if duplicates.max() + 1 < FEWEST_ROWS:
                return None
            data = replace(data, groups=duplicates, share_unseen=plan.folds.share_unseen)
        elif plan.has_out_of_bag_rows and _out_of_bag_is_fair(data, grown):
            return _from_out_of_bag(data, grown, space)

    if len(data.y) < N_FOLDS * FEWEST_ROWS and count_distinct(data) < FEWEST_ROWS:
        return None
    has_weight = data.loss_weights > 0
    splits = [
        (train, test)
        for train, test in plan.folds.splits
        or plan.folds.splits_to_cross_fit(N_FOLDS, space.aggregator.seed)
        if plan.task.can_learn_from(data.y[train][has_weight[train]])
    ]
    if sum(has_weight[test].sum() for _, test in splits) < FEWEST_ROWS:
        return None
    return _from_folds(splits, plan, data, space, _can_keep(plan, grown, len(splits)))


def _from_one(
    unseen: UnseenRows, data: TrainingSet, grown: Grown, space: SearchSpace
) -> HeldOut | None:
    """Hold out a sample of rows that the members of the final ensemble did not see."""
    rows = space.sample(data.loss_weights)
    if not len(rows):
        return None
    split = (np.arange(len(data.y)),) * 2
    sample = unseen.take(rows)
    fold = Fold(
        space, data, rows=rows, split=split, unseen=sample, node_statistics=grown.node_statistics
    )
    return HeldOut(space, data, [fold])


def _from_out_of_bag(data: TrainingSet, grown: Grown, space: SearchSpace) -> HeldOut | None:
    """Other members than trees may refuse a row that they have not seen: a new category, say."""
    if grown.node_statistics:
        return _from_one(grown.out_of_bag, data, grown, space)
    try:
        if held_out := _from_one(grown.out_of_bag, data, grown, space):
            held_out.prepare(space.poolings, space.alphas)
    except (ValueError, TypeError, LookupError) as error:
        raise CannotHoldOut(f"a member refused an out-of-bag row ({error}).") from error
    return held_out


def _from_folds(
    splits: Splits, plan: Plan, data: TrainingSet, space: SearchSpace, keep: bool
) -> HeldOut:
    """Unless the folds' ensembles are kept, each tries every candidate at once and is dropped."""
    tested = np.concatenate([test for _, test in splits])
    sampled = np.zeros(len(tested), dtype=bool)
    sampled[space.sample(data.loss_weights[tested])] = True
    by_fold = np.split(sampled, np.cumsum([len(test) for _, test in splits])[:-1])
    folds = []
    regrow = []
    failure = None
    for split, wanted in zip(splits, by_fold, strict=True):
        if not wanted.any():
            continue
        make = partial(_new_fold, plan, data, space, split=split, wanted=np.flatnonzero(wanted))
        try:
            fold = make()
            if not keep:
                fold.finish()
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            if plan.folds.splits is not None:
                raise ValueError(
                    f"{plan.cause} refits the ensemble on each fold of cv or groups, and one of "
                    f"them failed ({error}). Use other folds, or do without it."
                ) from error
            failure = str(error)  # the folds were our idea, so the fit goes on without this one
            continue
        folds.append(fold)
        regrow.append(make)
    if failure is not None and sum(len(fold.rows) for fold in folds) < FEWEST_ROWS:
        raise CannotHoldOut(f"the ensemble failed on folds of the rows ({failure}).")
    return HeldOut(space, data, folds, regrow)


def _new_fold(
    plan: Plan, data: TrainingSet, space: SearchSpace, *, split: tuple, wanted: NDArray
) -> Fold:
    """Grow an ensemble on one split. ``wanted`` are the places in its test rows to predict."""
    train, test = split
    grown = grow_fold(plan, data, train)
    unseen = UnseenRows.given(grown.members, data.subset(test).X_held_out).take(wanted)
    return Fold(
        space,
        data,
        rows=test[wanted],
        split=split,
        unseen=unseen,
        node_statistics=grown.node_statistics,
    )


def _can_keep(plan: Plan, grown: Grown, n_folds: int) -> bool:
    """Tell whether all the folds' ensembles fit in memory at once, judged by the final one."""
    if grown.node_statistics is None:  # the size of other members is unknown
        return False
    would_regrow = plan.trend or plan.is_a_part
    budget = _BYTES_OF_KEPT_FOLDS * (4 if would_regrow else 1)
    n_nodes = grown.node_statistics.n_nodes
    return n_folds * n_nodes * (_BYTES_OF_A_NODE + 8 * grown.members.n_outputs) <= budget


def _given_rows(data: TrainingSet, grown: Grown) -> UnseenRows:
    """Take the arguments of ``fit`` as held-out rows for a frozen ensemble."""
    members = grown.members
    rows = UnseenRows.given(members, data.X)
    expected = len(rows.positions), 1 if members.classifies else members.n_outputs
    if (len(data.y), data.n_outputs) != expected:
        raise ValueError(
            f"y must have (rows, outputs) numbering {expected}, as X and the frozen ensemble "
            f"do; got shape {data.y.shape}."
        )
    check_unseen(rows)
    return rows


def _out_of_bag_is_fair(data: TrainingSet, grown: Grown) -> bool:
    """Tell whether the out-of-bag rows are truly unseen, and stand for the rows that have weight.

    Newer ensembles draw rows by their weights, so that a heavy row is in every bag.
    """
    weights = data.loss_weights
    if not grown.samples.match_the_trees():
        return False
    if weights.min() == weights.max():
        return True
    informative = grown.out_of_bag.informative()
    counts = grown.out_of_bag.counts()
    share = np.average(informative, weights=weights)
    is_even = share >= _LEAST_WEIGHT_OUT_OF_BAG * informative[weights > 0].mean()
    # Where most weights are zero, the other rows are all drawn nearly every time.
    missed_by = np.average(counts, weights=weights)
    return bool(is_even and missed_by >= _LEAST_MEMBERS_OUT_OF_BAG * counts.mean())
