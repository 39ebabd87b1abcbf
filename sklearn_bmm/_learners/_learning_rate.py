"""Decide for each output how much of a second forest, fitted to the first's errors, is added.

The second forest's prediction is the *correction*, and the factor on it is the *learning rate*.

That is the slope of the errors on the correction, but at least 1. It is 0 unless the correction
helps, and does no harm.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._folds import PairedComparison, TrainingSet, clusters_of
from .._model import within_room
from .._tuning import are_unspoiled, misses_the_total
from .._utils import Floats

# By which it must correlate with the errors. Out of bag it looks worse than it is, since the errors
# of a row's neighbours hold its own target with the opposite sign. So the test is not of its loss,
# and is lenient: in benchmarks/accuracy.py, two standard errors gained less and were no safer.
_STANDARD_ERRORS = 1
# By which it must also lower the loss, with folds: their forests have fewer rows, and make errors
# that the final one does not.
_STANDARD_ERRORS_IN_DOUBT = 2
# Extra trees flatten what they find, so a learning rate above 1 can help. The slopes in the
# benchmarks are under this limit, which only keeps a correction near zero from being blown up.
_HIGHEST_RATE = 2
# The errors drift if their means over ten stretches of rows make up 2% of the MSE, beyond twice
# what noise gives. Each fold's forest has a small bias of its own, which must not count. Found by
# trial on the sets of benchmarks/accuracy.py, with rising, wandering and constant levels.
_N_STRETCHES = 10
_TIMES_THE_NOISE = 2
_SHARE_OF_A_DRIFT = 0.02


def drifting_outputs(data: TrainingSet, rows: NDArray, errors: Floats) -> NDArray:
    """Mark the outputs for which a part's folds are too high or too low for long.

    Such errors tell how far a row lies from its fold's training rows. The final model has seen
    those rows, so it must not be corrected for them. ``errors`` has shape (n_rows, n_outputs),
    and ``rows`` lists the test rows fold by fold.
    """
    stretches = np.arange(len(rows)) * _N_STRETCHES // len(rows)
    observations = np.unique(
        clusters_of(data, rows) * _N_STRETCHES + stretches, return_inverse=True
    )[1]
    shares = data.loss_weights[rows] / data.loss_weights[rows].sum()
    drifts = []
    for of_output in errors[rows].T:
        weighted = shares * of_output
        of_means = _N_STRETCHES * np.square(np.bincount(stretches, weighted)).sum()
        of_noise = _N_STRETCHES * np.square(np.bincount(observations, weighted)).sum()
        mse = weighted @ of_output
        drifts.append(of_means - _TIMES_THE_NOISE * of_noise > _SHARE_OF_A_DRIFT * mse)
    return np.array(drifts)


def learning_rates(
    errors: TrainingSet,
    rows: NDArray,
    corrections: Floats,
    y: Floats,
    limits: Floats,
    from_folds: bool,
    keeps_total: bool,
) -> Floats:
    """Return each output's learning rate: 0 leaves its correction out.

    The second forest was fitted to the first's ``errors``, ``from_folds`` or out of bag, and held
    out these ``rows``. ``corrections`` has its predictions and ``y`` the real targets, both in the
    shape of the errors. ``limits``, of shape (2, n_outputs), is the range of the targets.
    """
    rows = rows[np.isfinite(corrections[rows]).all(axis=1)]
    weights = errors.weights[rows]
    is_judged = are_unspoiled(y[rows], y[rows] - errors.columns[rows], weights)
    comparison = PairedComparison(weights * is_judged, clusters_of(errors, rows))
    outputs = zip(errors.columns[rows].T, corrections[rows].T, y[rows].T, limits.T, strict=True)
    return np.array([_Output(comparison, *own, keeps_total).rate(from_folds) for own in outputs])


@dataclass(frozen=True)
class _Output:
    """One output's held-out rows. ``errors``, ``correction`` and ``y`` have shape (n_rows,)."""

    comparison: PairedComparison
    errors: Floats
    correction: Floats
    y: Floats
    limits: Floats
    keeps_total: bool  # or else the loss is one that leaves wild targets out

    def rate(self, from_folds: bool) -> float:
        rate = self.slope()
        added = self.added(rate)
        helps = self.correlates(added) and (not from_folds or self.lowers_the_loss(added))
        harms = self.loses_the_total if self.keeps_total else self.harms_most_rows
        return rate if helps and not harms(added) else 0.0

    def added(self, rate: float) -> Floats:
        """Return what the model would add to the first forest's predictions."""
        return within_room(rate * self.correction, self.y - self.errors, *self.limits)

    def slope(self) -> float:
        """Return the slope of the errors on the correction less a standard error, or at least 1."""
        added = self.added(1)
        product, standard_error = self.comparison.mean(self.errors * added)
        square = self.comparison.shares @ np.square(added)
        if product - standard_error <= square:
            return 1.0
        return min(float((product - standard_error) / square), _HIGHEST_RATE)

    def correlates(self, added: Floats) -> bool:
        shares = self.comparison.shares
        products = (self.errors - shares @ self.errors) * (added - shares @ added)
        return self.comparison.is_clear(products, _STANDARD_ERRORS)

    def lowers_the_loss(self, added: Floats) -> bool:
        gains = np.square(self.errors) - np.square(self.errors - added)
        return self.comparison.is_clear(gains, _STANDARD_ERRORS_IN_DOUBT)

    def harms_most_rows(self, added: Floats) -> bool:
        """It does where it adds back the wrong targets that the first forest left out."""
        before, after = np.abs(self.errors), np.abs(self.errors - added)
        return self.comparison.clearly_loses(before, after, slack=0)

    def loses_the_total(self, added: Floats) -> bool:
        before = self.y - self.errors
        return misses_the_total(self.y, before + added, before, self.comparison.shares)
