"""Hold rows out, choose on them, and measure the choice."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._members import Medians, Members, Pooling, needs_medians, training_medians
from .._tuning import (
    FEWEST_MEMBERS,
    FEWEST_ROWS,
    Choice,
    Folds,
    HeldOut,
    OneEnsemble,
    TrainingSet,
    Trials,
    UnseenRows,
    calibrate,
    choose,
    most_rows,
    no_choice,
    shuffled_splits,
    too_few_for_folds,
    warn_if_seen,
)
from .._utils import warn
from ._growing import grow_fold
from ._plan import Plan

# Below this alpha, the approximation can fall when a member's prediction rises.
_APPROXIMATION_MONOTONIC_FROM = 0.5
# Below this, so much weight is on rows that are never out of bag that folds take over.
_LEAST_WEIGHT_OUT_OF_BAG = 0.8


class Fitting:
    """The steps of ``fit`` between growing the ensemble and storing it."""

    def __init__(self, plan: Plan, data: TrainingSet, members: Members, seed: int) -> None:
        self._plan, self._data, self._members = plan, data, members
        self._aggregator = replace(plan.aggregator, seed=seed)
        # "oob" has few candidates, so its sample need not shrink with the outputs.
        n_rows = most_rows(1 if plan.tuning == "oob" else members.n_outputs)
        self._trials = Trials(plan.task, self._aggregator, plan.poolings, len(members), n_rows)

    @cached_property
    def _medians(self) -> Medians:
        data, known = self._data, self._plan.inherited.medians
        return training_medians(self._members, data.X, data.y, data.weights, known)

    @cached_property
    def _out_of_bag(self) -> UnseenRows:
        return UnseenRows.out_of_bag(self._members, self._data.X)

    def hold_out(self) -> HeldOut | None:
        """Give the first source that applies, or None if no rows are needed or to be had."""
        plan, data = self._plan, self._data
        if not plan.tuning:
            calibrates = plan.oob_score and plan.task.calibrates
            return self._from(self._out_of_bag) if calibrates else None
        if plan.frozen:
            return self._from(self._given_rows())
        if plan.tuning == "oob" or (
            plan.splits is None and plan.has_out_of_bag_rows and self._out_of_bag_is_fair()
        ):
            return self._from(self._out_of_bag)
        if too_few_for_folds(data):
            return None
        splits = plan.splits or shuffled_splits(plan.task, data, self._aggregator.seed)
        counts = data.loss_weights > 0
        splits = [(a, b) for a, b in splits if plan.task.can_learn_from(data.y[a][counts[a]])]
        if sum(counts[test].sum() for _, test in splits) < FEWEST_ROWS:
            return None
        return Folds(self._trials, data, splits, partial(grow_fold, plan, len(data.y)))

    def choose(self, held_out: HeldOut | None) -> Choice:
        plan, auto = self._plan, self._plan.tuning == "auto"
        if not plan.tuning:
            return Choice(plan.poolings[0], self._aggregator.alpha, {})
        choice = held_out and choose(held_out, self._data, plan.loss, auto)
        if choice:
            return choice
        if not (auto and plan.task.tunes_by_default):
            warn(
                f"alpha={plan.tuning!r} keeps the mean (alpha_=inf): too few "
                f"{'held-out' if auto else 'out-of-bag'} rows. It needs {FEWEST_ROWS}, and counts "
                f"an out-of-bag row only if {FEWEST_MEMBERS} members missed it. Use more of either."
            )
        return no_choice(self._trials, auto)

    def calibrate(self, held_out: HeldOut | None, choice: Choice) -> dict[str, Any]:
        if held_out is None or not self._plan.task.calibrates:
            return {}
        calibration = calibrate(held_out, choice, self._data, self._members)
        # As a plain dict, so that a pickle names no private class.
        return {} if calibration is None else {"_calibration": dict(vars(calibration))}

    def score_out_of_bag(self, choice: Choice) -> dict[str, Any]:
        plan = self._plan
        if not plan.oob_score:
            return {}
        rows = self._out_of_bag.pooled(choice.pooling, self._medians_for([choice.pooling]))
        (predictions,) = rows.predict(plan.task, [replace(self._aggregator, alpha=choice.alpha)])
        return plan.task.out_of_bag_results(self._data, predictions, plan.oob_score)

    def prediction_state(self, choice: Choice) -> dict[str, Any]:
        aggregator, members = replace(self._aggregator, alpha=choice.alpha), self._members
        if (
            aggregator.method == "approx"
            and 0 < aggregator.alpha < _APPROXIMATION_MONOTONIC_FROM
            and any(
                getattr(m, "monotonic_cst", None) is not None for m in members.ensemble.estimators_
            )
        ):
            warn(
                f"method='approx' can break monotonic_cst when alpha is below 0.5; got "
                f"{aggregator.alpha}. Use method='sample' or 'exact'."
            )
        return {
            "ensemble_": members.ensemble,
            "n_outputs_": 1 if members.classifies else members.n_outputs,
            "alpha_": aggregator.alpha,
            "method_": aggregator.method,
            "draws_": aggregator.draw_weights(len(members)),
            "pool_size_": choice.pooling.size,
            "pool_statistic_": choice.pooling.statistic,
            "_medians": self._medians_for([choice.pooling]),
            "_sampling_key": self._plan.inherited.key,
            "_samples_are_lost": self._plan.inherited.samples_are_lost,
        }

    def _medians_for(self, poolings: Iterable[Pooling]) -> Medians:
        return self._medians if needs_medians(poolings) else {}

    def _from(self, rows: UnseenRows) -> HeldOut:
        medians = self._medians_for(self._plan.poolings)
        return OneEnsemble(self._trials, rows, self._data.loss_weights, medians)

    def _given_rows(self) -> UnseenRows:
        data, rows = self._data, UnseenRows.given(self._members, self._data.X)
        expected = len(rows.positions), 1 if self._members.classifies else self._members.n_outputs
        if (len(data.y), data.n_outputs) != expected:
            raise ValueError(
                f"y must have (rows, outputs) numbering {expected}, as X and the frozen ensemble "
                f"do; got shape {data.y.shape}."
            )
        warn_if_seen(rows)
        return rows

    def _out_of_bag_is_fair(self) -> bool:
        """Newer ensembles draw rows by their weights, so that a heavy row is in every bag."""
        weights = self._data.loss_weights
        if weights.min() == weights.max():
            return True
        informative = self._out_of_bag.informative()
        share = np.average(informative, weights=weights)
        return bool(share >= _LEAST_WEIGHT_OUT_OF_BAG * informative[weights > 0].mean())
