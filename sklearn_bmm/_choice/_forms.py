"""Compare the model without a trend with those that have one, on the held-out rows."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut
from .._predictor import ADDITIVE, NONE, PROPORTIONAL
from .._utils import Floats
from ._choice import Choice, usable_rows
from ._search import ROUNDING, Search

_FLOOR = 0.1  # of a row's size, in mean targets
_FEW_NEGATIVE, _LITTLE_NEGATIVE = 0.05, 0.1
# The share, beyond a standard error, by which the additive form may raise a fifth's loss.
_SLACK_FOR_AMOUNTS, _SLACK_FOR_OTHERS = 0.1, 1.0


def are_amounts(y: Floats, weights: Floats) -> NDArray:
    """Tell for each output whether its negative targets are few, or small beside the others."""
    above, below = weights @ np.maximum(y, 0), weights @ np.maximum(-y, 0)
    are_few = weights @ (y < 0) <= _FEW_NEGATIVE * (weights @ (y > 0))
    return (above > 0) & (are_few | (below <= _LITTLE_NEGATIVE * above))


class TrendComparison:
    """``choice`` has no trend, and stays unless a trend wins by ``guard`` standard errors.

    The methods take ``predictions``, as (rows, outputs).
    """

    def __init__(
        self, held_out: HeldOut, choice: Choice, loss: str | Callable, guard: float
    ) -> None:
        usable, self._data, self._task = usable_rows(held_out), held_out.data, held_out.space.task
        assert usable is not None
        self._usable, self._rows, self._loss = usable, held_out.rows[usable], loss
        search = Search(held_out, usable, loss, auto=False, guard=guard)
        self.harmed_outputs, self._comparison = search.harmed_outputs, search.comparison
        self._y, self._without = self._data.columns[self._rows], self.predictions(held_out, choice)
        self._plain = held_out.predictions(held_out.space.poolings[0], [np.inf])[0, usable]
        self.amounts = are_amounts(self._data.columns, self._data.weights)

    def predictions(self, held_out: HeldOut, choice: Choice) -> Floats:
        return held_out.predictions(choice.pooling, [choice.alpha])[0, self._usable]

    def wins(self, predictions: Floats, outputs: slice = slice(None)) -> bool:
        """Tell whether they beat those without a trend, on these outputs together."""
        pair, losses = self._pair(self._without, predictions, outputs)
        if np.allclose(pair[0], pair[1], rtol=ROUNDING, atol=0):
            return False
        if self._loss == "squared_error":
            errors = pair - self._y[:, outputs]
            return self._comparison.robustly_prefers_second(losses, errors, guarded=True)
        return bool(self._comparison.ranking(losses)[0])

    def best_forms(self, additive: Floats, proportional: Floats | None) -> NDArray:
        forms = []
        for k, is_amount in enumerate(self.amounts):
            own, form = slice(k, k + 1), NONE
            slack = _SLACK_FOR_AMOUNTS if is_amount else _SLACK_FOR_OTHERS
            if self.wins(additive, own) and not self._harms_a_fifth(additive, own, slack):
                form = ADDITIVE
            if (
                proportional is not None
                and is_amount
                and self._wins_by_size(self._without, proportional, own, guarded=True)
                and (form == NONE or self._wins_by_size(additive, proportional, own, guarded=False))
            ):
                form = PROPORTIONAL
            forms.append(form)
        return np.array(forms)

    def _pair(self, first: Floats, second: Floats, outputs: slice) -> tuple[Floats, Floats]:
        """Give both for these outputs, and their losses by row. A user's loss may join outputs."""
        pair = np.array([first, first])
        pair[1, :, outputs] = second[:, outputs]
        each = [
            self._task.output_losses(self._loss, self._data, self._rows, p.copy()) for p in pair
        ]
        losses = [(own[:, outputs] if own.shape[1] > 1 else own).mean(axis=1) for own in each]
        return pair[..., outputs], np.array(losses)

    def _harms_a_fifth(self, predictions: Floats, output: slice, slack: float) -> bool:
        """A slope that the large rows set can swamp the small ones, and hardly show in the mean."""
        order = np.argsort(self._plain[:, output.start], kind="stable")
        fifths = np.argsort(order) * 5 // len(order)
        losses = [self._pair(own, predictions, output)[1] for own in (self._plain, self._without)]
        return any(
            all(self._comparison.clearly_loses(own * (fifths == fifth), slack) for own in losses)
            for fifth in range(5)
        )

    def _wins_by_size(self, first: Floats, second: Floats, output: slice, guarded: bool) -> bool:
        """The second must win where small rows weigh more, and not clearly lose where none do."""
        (pair, losses), y = self._pair(first, second, output), self._y[:, output]
        sizes = np.maximum(self._without[:, output], 0)
        if np.allclose(pair[0], pair[1], rtol=ROUNDING, atol=0) or not sizes.any():
            return False
        errors = (pair - y) / np.sqrt(sizes / (self._comparison.shares @ sizes) + _FLOOR)
        if self._loss == "absolute_error":
            mean, error = self._comparison.excess(np.abs(errors[..., 0]), 0)
            wins = bool(mean[1] + guarded * error[1] < 0)
        else:
            squares = np.square(errors[..., 0])
            wins = self._comparison.robustly_prefers_second(squares, errors, guarded=guarded)
        return wins and not self._comparison.clearly_loses(losses, 0)
