"""Compare the best model without a trend with those that have one, on the held-out rows."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._model import ADDITIVE, NONE, PROPORTIONAL
from .._utils import Floats
from ._choice import Choice, unbiased_predictions
from ._guards import EachOutput, Quintiles, Totals
from ._held_out import HeldOut
from ._judge import Judge, are_equal, usable_rows
from ._totals import are_non_negative

# Added to a row's size, in mean targets, so that a row predicted at zero has a finite weight.
_SIZE_FLOOR = 0.1


class TrendComparison:
    """``choice`` has no trend, and stays unless a trend wins by ``margin`` standard errors.

    The methods take held-out predictions with a trend, of shape (n_rows, n_outputs).

    Attributes
    ----------
    is_non_negative : ndarray of bool of shape (n_outputs,)
        The outputs for which a proportional trend makes sense.
    """

    def __init__(
        self, held_out: HeldOut, choice: Choice, loss: str | Callable, margin: float
    ) -> None:
        usable = usable_rows(held_out)
        assert usable is not None  # or there would be no choice
        self._judge = Judge(held_out, usable, loss, margin)
        self._pooling = choice.pooling
        self._without = self.predictions(held_out, choice)
        self.is_non_negative = are_non_negative(held_out.data.columns, held_out.data.weights)

    def predictions(self, held_out: HeldOut, choice: Choice) -> Floats:
        """Return those of a choice, for the rows that are compared."""
        return held_out.predictions(choice.pooling, [choice.alpha])[0, self._judge.usable]

    def harmed_outputs(self, predictions: Floats) -> NDArray:
        """Mark the outputs that are clearly worse off than under the plain mean."""
        return EachOutput(self._judge).harms(predictions, self._pooling)

    def _wins(self, predictions: Floats, outputs: slice) -> bool:
        """Tell whether they beat those without a trend, on these outputs together."""
        judge = self._judge
        pair = np.array([self._without[:, outputs], predictions[:, outputs]])
        if are_equal(*pair):
            return False
        losses = judge.pair_of_losses(self._without, predictions, outputs)
        if judge.loss == "squared_error":
            errors = pair - judge.truth[:, outputs]
            return judge.comparison.robustly_prefers_second(losses, errors, by_margin=True)
        return bool(judge.comparison.ranking(losses)[0] == 1)

    def best_forms(self, additive: Floats, proportional: Floats | None = None) -> NDArray:
        """Return the form of trend for each output."""
        judge = self._judge
        plain = judge.predictions(judge.held_out.space.poolings[0], np.inf)
        harms_a_quintile = Quintiles(judge, plain, self._without).harms(additive, self._pooling)
        may_add = ~(harms_a_quintile | self._misses_totals(additive))
        may_multiply = self.is_non_negative & ~self._misses_totals(proportional)
        forms = []
        for number in range(len(self.is_non_negative)):
            output = slice(number, number + 1)
            form = ADDITIVE if may_add[number] and self._wins(additive, output) else NONE
            if (
                proportional is not None
                and may_multiply[number]
                and self._wins_by_size(self._without, proportional, output, by_margin=True)
                and (
                    form == NONE
                    or self._wins_by_size(additive, proportional, output, by_margin=False)
                )
            ):
                form = PROPORTIONAL
            forms.append(form)
        return np.array(forms)

    def _misses_totals(self, predictions: Floats | None) -> NDArray:
        judge = self._judge
        if predictions is None:
            return np.array([False])
        # Where the user's settings give up some of the total, a trend must give up no more.
        is_watched = judge.held_out.space.watches_totals
        reference = unbiased_predictions(judge) if is_watched else self._without
        return Totals(judge, reference).harms(predictions, self._pooling)

    def _wins_by_size(self, first: Floats, second: Floats, output: slice, by_margin: bool) -> bool:
        """Tell whether the second wins when small rows weigh more, as they do for a count.

        It must also not clearly lose when all rows weigh the same.
        """
        judge = self._judge
        comparison = judge.comparison
        pair = np.array([first[:, output], second[:, output]])
        sizes = np.maximum(self._without[:, output], 0)
        if are_equal(*pair) or not sizes.any():
            return False
        relative_sizes = sizes / (comparison.shares @ sizes)
        errors = (pair - judge.truth[:, output]) / np.sqrt(relative_sizes + _SIZE_FLOOR)
        if judge.loss == "absolute_error":
            excess, standard_error = comparison.difference(*np.abs(errors[..., 0]))
            wins = bool(excess + by_margin * standard_error < 0)
        else:
            wins = comparison.robustly_prefers_second(np.square(errors[..., 0]), errors, by_margin)
        before, after = judge.pair_of_losses(first, second, output)
        return wins and not comparison.clearly_loses(before, after, slack=0)
