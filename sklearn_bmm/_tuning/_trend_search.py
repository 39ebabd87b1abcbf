"""Choose again around each form of trend that is allowed, and keep the one that wins, if any."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._folds import TrainingSet
from .._model import ADDITIVE, NONE, PROPORTIONAL, Forest
from .._utils import Floats
from ._choice import Choice, choose
from ._forms import TrendComparison
from ._growing import Grown, grow_fold
from ._held_out import HeldOut
from ._plan import Plan
from .trend import TrendFit, TrendFitter


class Chosen(NamedTuple):
    """A choice, with the held-out rows that judged it, and any trend that it was made around."""

    choice: Choice
    held_out: HeldOut
    fit: TrendFit | None = None


def with_best_trend(plan: Plan, data: TrainingSet, grown: Grown, plain: Chosen) -> Chosen:
    """Return the best model with a trend if that wins, and otherwise the ``plain`` one."""
    without = plain.held_out
    aggregator = replace(without.space.aggregator, alpha=plain.choice.alpha)
    model = Forest(
        grown.members, aggregator, plain.choice.pooling, node_statistics=grown.node_statistics
    )
    fitter = TrendFitter(without, model, partial(grow_fold, plan, data))
    if fitter.basis is None:
        return plain
    best, wins = _TrendSearch(plan, without, plain.choice, fitter).run()
    kept, lost = (best, plain) if wins else (plain, best)
    return kept._replace(choice=kept.choice.beside(lost.choice))


class _TrendSearch:
    """Fit each form of trend, and compare it with the ``choice`` made ``without`` one."""

    def __init__(self, plan: Plan, without: HeldOut, choice: Choice, fitter: TrendFitter) -> None:
        self._plan = plan
        self._without = without
        self._fitter = fitter
        self._comparison = TrendComparison(without, choice, plan.loss, fitter.margin())

    def run(self) -> tuple[Chosen, bool]:
        """Give the last trend that was tried, and whether to keep it."""
        comparison = self._comparison
        additive = self._tried(self._fitter.fit(ADDITIVE, np.ones_like(comparison.is_non_negative)))
        best, wins = self._with_best_forms(additive)
        # Take the trend from the outputs that it harms, until it harms none.
        while wins:
            assert best.fit is not None
            has_trend = best.fit.trend.at(self._fitter.table).any(axis=0)
            harmed = comparison.harmed_outputs(self._predictions(best))
            if not (harmed & has_trend).any():
                return best, bool(has_trend.any())
            best = self._tried(best.fit.where(~harmed, None))
        return best, False

    def _with_best_forms(self, additive: Chosen) -> tuple[Chosen, bool]:
        """Give each output its best form, of those that are allowed. Tell if any has one."""
        assert additive.fit is not None
        is_non_negative = self._comparison.is_non_negative
        tried = [additive]
        if self._plan.trend == "auto" and is_non_negative.any():
            proportional = self._fitter.fit(PROPORTIONAL, is_non_negative)
            tried.append(self._tried(proportional.where(is_non_negative, additive.fit)))
        forms = self._comparison.best_forms(*map(self._predictions, tried))
        if (forms == NONE).all():
            return additive, False
        fit = None
        for form, own in zip((ADDITIVE, PROPORTIONAL), tried, strict=False):
            assert own.fit is not None
            if (forms == own.fit.trend.forms).all():
                return own, True
            fit = own.fit.where(forms == form, fit)
        assert fit is not None
        return self._tried(fit), True

    def _tried(self, fit: TrendFit) -> Chosen:
        """Choose alpha and the pooling again, around this trend."""
        sums = fit.trend.at(self._fitter.table)
        held_out = self._without.around(fit.trend, sums, fit.left_out_shifts)
        choice = choose(held_out, self._plan.loss, self._plan.tuning == "auto")
        assert choice is not None  # a trend is finite, so the same rows have predictions
        return Chosen(choice, held_out, fit)

    def _predictions(self, chosen: Chosen) -> Floats:
        return self._comparison.predictions(chosen.held_out, chosen.choice)
