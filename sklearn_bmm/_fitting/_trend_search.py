"""Choose again around each form of trend that is allowed, and keep the one that wins, if any."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._choice import Choice, TrendComparison, choose
from .._held_out import HeldOut
from .._members import Members
from .._nodes import NodeValues
from .._predictor import ADDITIVE, NONE, PROPORTIONAL, Predictor, Trend
from .._tasks import TrainingSet
from .._trend import TrendFit, TrendFitter
from .._utils import Floats
from ._growing import grow_fold
from ._plan import Plan


@dataclass(frozen=True)
class Chosen:
    """A choice, with the held-out rows that judged it and the values of its nodes."""

    choice: Choice
    held_out: HeldOut | None
    node_values: NodeValues | None
    trend: Trend | None = None
    left_out_shifts: Floats | float = 0.0  # as in ``TrendFit``, but for every training row
    trends_by_block: dict[int, Trend] = field(default_factory=dict)


@dataclass(frozen=True)
class _Tried:
    """A trend, its ``sums`` on the training rows, and the best choice around it."""

    fit: TrendFit
    sums: Floats
    held_out: HeldOut
    choice: Choice
    predictions: Floats


def with_best_trend(plan: Plan, data: TrainingSet, members: Members, plain: Chosen) -> Chosen:
    """Return the best model with a trend if that wins, and otherwise the ``plain`` one."""
    without = plain.held_out
    node_values = plain.node_values
    assert without is not None
    assert node_values is not None
    aggregator = replace(without.space.aggregator, alpha=plain.choice.alpha)
    model = Predictor(members, aggregator, plain.choice.pooling, node_values=node_values)
    fitter = TrendFitter(without, model, lambda rows: grow_fold(plan, data, rows).members.ensemble)
    if fitter.basis is None:
        return plain
    best, wins = _TrendSearch(plan, without, plain.choice, fitter).run()
    if not wins:
        return replace(plain, choice=plain.choice.beside(best.choice))
    trend = best.fit.trend
    detrended = trend.baseline(best.sums[..., None]).remove(data.columns)
    node_values = best.held_out.node_values or node_values.around(detrended)
    left_out_shifts = np.zeros(data.columns.shape)
    times_tested = np.bincount(without.rows)[without.rows, None]
    np.add.at(left_out_shifts, without.rows, best.fit.left_out_shifts / times_tested)
    choice = best.choice.beside(plain.choice)
    return Chosen(choice, best.held_out, node_values, trend, left_out_shifts, best.fit.by_block)


class _TrendSearch:
    """Fit each form of trend, and compare it with the ``choice`` made ``without`` one."""

    def __init__(self, plan: Plan, without: HeldOut, choice: Choice, fitter: TrendFitter) -> None:
        self._plan = plan
        self._without = without
        self._fitter = fitter
        margin = fitter.margin(plan.trend == "auto")
        self._comparison = TrendComparison(without, choice, plan.loss, margin)

    def run(self) -> tuple[_Tried, bool]:
        """Give the last trend that was tried, and whether to keep it."""
        comparison = self._comparison
        is_auto = self._plan.trend == "auto"
        best = self._tried(self._fitter.fit(ADDITIVE, np.ones_like(comparison.amounts)))
        if is_auto:
            best, wins = self._with_best_forms(best)
            if not wins:
                return best, False
        # Take the trend from the outputs that it harms, until it harms none or no longer wins.
        while is_auto or comparison.wins(best.predictions):
            has_trend = best.sums.any(axis=0)
            harmed = comparison.harmed_outputs(best.predictions)
            if not (harmed & has_trend).any():
                return best, bool(has_trend.any() or not is_auto)
            best = self._tried(best.fit.where(~harmed, None))
        return best, False

    def _with_best_forms(self, additive: _Tried) -> tuple[_Tried, bool]:
        """Try the proportional form too, and give each output its best. Tell if any has one."""
        amounts = self._comparison.amounts
        proportional = None
        if amounts.any():
            fit = self._fitter.fit(PROPORTIONAL, amounts).where(amounts, additive.fit)
            proportional = self._tried(fit)
        forms = self._comparison.best_forms(
            additive.predictions, proportional.predictions if proportional else None
        )
        if (forms == NONE).all():
            return additive, False
        for tried in filter(None, (additive, proportional)):
            if (forms == tried.fit.trend.forms).all():
                return tried, True
        fit = additive.fit.where(forms == ADDITIVE, None)
        fit = proportional.fit.where(forms == PROPORTIONAL, fit) if proportional else fit
        return self._tried(fit), True

    def _tried(self, fit: TrendFit) -> _Tried:
        """Choose alpha and the pooling again, around this trend."""
        sums = fit.trend.at(self._fitter.table)
        held_out = self._without.around(fit.trend, sums, fit.left_out_shifts)
        choice = choose(held_out, self._plan.loss, self._plan.tuning == "auto")
        assert choice is not None  # a trend is finite, so the same rows have predictions
        return _Tried(fit, sums, held_out, choice, self._comparison.predictions(held_out, choice))
