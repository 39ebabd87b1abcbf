"""Score the candidates of one forest on its held-out rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._folds import FEWEST_ROWS, PairedComparison, clusters_of, effective_rows
from .._trees import Pooling
from .._utils import Floats
from ._held_out import HeldOut
from ._totals import are_unspoiled

# Predictions that differ by less than this share are equal but for the order of their sums.
SAME_PREDICTION = 1e-14


def standard_errors_to_win(weights: Floats) -> float:
    """Return the standard errors by which a candidate of ``alpha="auto"`` must win.

    A standard error from few rows is itself unreliable. The constants were found by trial on the
    sets of benchmarks/accuracy.py: they give 1.7 on 100 rows, and 0.8 on 1,500.
    """
    return 0.5 + 12 / effective_rows(weights) ** 0.5


class Judge:
    """Score predictions of shape (n_rows, n_outputs) for the ``usable`` held-out rows.

    A classifier has one output for each class. ``margin`` is the number of standard errors by
    which a candidate must win; None adapts it to the number of rows.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        Their numbers in the training set.
    weights : ndarray of shape (n_rows,)
        Theirs in a total. The ``comparison`` of losses leaves out those that a typo spoils.
    default : ndarray of shape (n_rows, n_outputs)
        The prediction that stays unless another beats it: the members' mean, with no more pooling
        than the user asked for.
    """

    def __init__(
        self, held_out: HeldOut, usable: NDArray, loss: str | Callable, margin: float | None
    ) -> None:
        self.held_out = held_out
        self.data = held_out.data
        self.task = held_out.space.task
        self.loss = loss
        self.usable = usable
        self.rows = held_out.rows[usable]
        weights = self.data.loss_weights
        if margin is None:
            margin = standard_errors_to_win(weights[np.unique(self.rows)])
        self.default = self.predictions(held_out.space.poolings[0], held_out.space.alphas[-1])
        self.weights = weights = weights[self.rows]
        if held_out.space.watches_totals and self.data.classes is None:
            weights = weights * are_unspoiled(self.truth, self.default, weights)
        self.comparison = PairedComparison(weights, clusters_of(self.data, self.rows), margin)

    @cached_property
    def truth(self) -> Floats:
        """The targets of the ``rows``, in the shape of the predictions."""
        return replace(self.data, y=self.data.y[self.rows]).truth

    def predictions(self, pooling: Pooling, alpha: float) -> Floats:
        """Return what the ensemble predicts with this pooling and alpha."""
        return self.held_out.predictions(pooling, [alpha])[0, self.usable]

    def output_losses(self, predictions: Floats, loss: str | None = None) -> Floats:
        """Return shape (n_rows, n_outputs), or one column for a loss that joins the outputs."""
        # A copy, since a user's loss may write to its arguments.
        return self.task.output_losses(loss or self.loss, self.data, self.rows, predictions.copy())

    def row_losses(self, predictions: Floats, loss: str | None = None) -> Floats:
        """Return the mean loss over the outputs, of shape (n_rows,)."""
        return self.output_losses(predictions, loss).mean(axis=1)

    def pair_of_losses(self, first: Floats, second: Floats, outputs: slice) -> Floats:
        """Return the losses of two predictions on some outputs, of shape (2, n_rows).

        A user's loss may join all outputs, so both get the first's values for the other ones.
        """
        mixed = first.copy()
        mixed[:, outputs] = second[:, outputs]
        pair = np.array([self.output_losses(first), self.output_losses(mixed)])
        return (pair[..., outputs] if pair.shape[2] > 1 else pair).mean(axis=2)


def usable_rows(held_out: HeldOut) -> NDArray | None:
    """Mark the held-out rows that have a prediction, or return None if they are too few."""
    space = held_out.space
    usable = np.isfinite(held_out.predictions(space.poolings[0], space.alphas)).all(axis=(0, 2))
    n_informative = len(np.unique(held_out.rows[usable & held_out.informative]))
    return usable if n_informative >= FEWEST_ROWS else None


def are_equal(first: Floats, second: Floats) -> bool:
    """Tell whether two arrays of predictions differ by rounding alone."""
    return np.allclose(first, second, rtol=SAME_PREDICTION, atol=0)
