"""Decide which rows are held out, and from which ensembles."""

from dataclasses import replace

import numpy as np

from .._tuning import (
    FEWEST_ROWS,
    HeldOut,
    Part,
    Splits,
    TrainingSet,
    Trials,
    UnseenRows,
    copied_rows,
    shuffled_splits,
    too_few_for_folds,
    warn_if_seen,
)
from ._growing import Grown, grow_fold
from ._plan import Plan

# Below this, so much weight is on rows that are never out of bag that folds take over.
_LEAST_WEIGHT_OUT_OF_BAG = 0.8
_BYTES_OF_KEPT_FOLDS = 2**28
_BYTES_OF_A_NODE = 160  # with the maps of every pooling


def hold_out(plan: Plan, data: TrainingSet, grown: Grown, trials: Trials) -> HeldOut | None:
    """Give the first source that applies, or None if no rows are needed or to be had."""
    if not (plan.tuning or (plan.oob_score and plan.task.calibrates)):
        return None
    if plan.frozen:
        return _from_one(_given_rows(data, grown), data, grown, trials)
    if plan.tuning != "auto":
        return _from_one(grown.out_of_bag, data, grown, trials)
    if plan.splits is None:
        if (copies := copied_rows(data)) is not None:
            if copies.max() + 1 < FEWEST_ROWS:
                return None
            data = replace(data, groups=copies)
        elif plan.has_out_of_bag_rows and _out_of_bag_is_fair(data, grown):
            return _from_one(grown.out_of_bag, data, grown, trials)
    if too_few_for_folds(data):
        return None
    splits = plan.splits or shuffled_splits(plan.task, data, trials.aggregator.seed)
    counts = data.loss_weights > 0
    splits = [(a, b) for a, b in splits if plan.task.can_learn_from(data.y[a][counts[a]])]
    if sum(counts[test].sum() for _, test in splits) < FEWEST_ROWS:
        return None
    return _from_folds(splits, plan, data, trials, _can_keep(grown, len(splits)))


def _from_one(
    unseen: UnseenRows, data: TrainingSet, grown: Grown, trials: Trials
) -> HeldOut | None:
    rows = trials.sample(data.loss_weights)
    if not len(rows):
        return None
    return HeldOut(trials, data, rows, [Part(trials, data, unseen.take(rows), grown.book)])


def _from_folds(
    splits: Splits, plan: Plan, data: TrainingSet, trials: Trials, keep: bool
) -> HeldOut:
    """Unless the folds' ensembles are kept, each tries every candidate at once and is dropped."""
    tested = np.concatenate([test for _, test in splits])
    sampled = np.zeros(len(tested), dtype=bool)
    sampled[trials.sample(data.loss_weights[tested])] = True
    by_fold = np.split(sampled, np.cumsum([len(test) for _, test in splits])[:-1])
    parts = []
    for (train, test), wanted in zip(splits, by_fold, strict=True):
        if wanted.any():
            fold = grow_fold(plan, len(data.y), data.subset(train))
            unseen = UnseenRows.given(fold.members, data.subset(test).X)
            parts.append(Part(trials, data, unseen.take(np.flatnonzero(wanted)), fold.book))
            if not keep:
                parts[-1].release()
            del fold, unseen  # before the next ensemble is grown
    return HeldOut(trials, data, tested[sampled], parts)


def _can_keep(grown: Grown, n_folds: int) -> bool:
    if grown.book is None:  # the size of other members is unknown
        return False
    n_nodes = sum(map(len, grown.book.batches))
    return (
        n_folds * n_nodes * (_BYTES_OF_A_NODE + 8 * grown.members.n_outputs) <= _BYTES_OF_KEPT_FOLDS
    )


def _given_rows(data: TrainingSet, grown: Grown) -> UnseenRows:
    members = grown.members
    rows = UnseenRows.given(members, data.X)
    expected = len(rows.positions), 1 if members.classifies else members.n_outputs
    if (len(data.y), data.n_outputs) != expected:
        raise ValueError(
            f"y must have (rows, outputs) numbering {expected}, as X and the frozen ensemble "
            f"do; got shape {data.y.shape}."
        )
    warn_if_seen(rows)
    return rows


def _out_of_bag_is_fair(data: TrainingSet, grown: Grown) -> bool:
    """Newer ensembles draw rows by their weights, so that a heavy row is in every bag."""
    weights = data.loss_weights
    if weights.min() == weights.max():
        return True
    informative = grown.out_of_bag.informative()
    share = np.average(informative, weights=weights)
    return bool(share >= _LEAST_WEIGHT_OUT_OF_BAG * informative[weights > 0].mean())
