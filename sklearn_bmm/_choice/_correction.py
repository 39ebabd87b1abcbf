"""Decide for each output how much of a second forest, fitted to the first's errors, is added."""

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut
from .._predictor import within_room
from .._tasks import group_codes
from .._utils import Floats
from ._amounts import total_of
from ._choice import TOTAL_CLEARLY_OFF
from ._comparison import PairedComparison
from ._judge import Judge

# By which it must correlate with the errors. Out of bag it looks worse than it is, since the errors
# of a row's neighbours hold its own target with the opposite sign. So the test is not of its loss,
# and is lenient: on the regression panel, two standard errors gained less and were no safer.
_STANDARD_ERRORS = 1
# By which it must also lower the loss in a doubtful case, as with folds. Their forests have fewer
# rows, and make errors that the final one does not. With one, time-ordered folds did harm.
_STANDARD_ERRORS_IN_DOUBT = 2
# Extra trees flatten what they find, so a step above 1 can help. The slopes on the panels are
# under this limit, which only keeps a correction near zero from being blown up.
_LONGEST_STEP = 2
# Out of bag, a third of the trees predict, and their noise can raise the absolute error of a good
# correction. Half of it has a quarter of that variance, and most of the gain.
_CAUTIOUS_STEP = 0.5
# The errors drift if their means over ten stretches of rows make up 2% of the MSE, beyond twice
# what noise gives. Each fold's forest has a small bias of its own, which must not count. Found by
# trial on the regression panel, with rising, wandering and constant levels.
_N_STRETCHES = 10
_TIMES_THE_NOISE = 2
_SHARE_OF_A_DRIFT = 0.02


def drifting_outputs(held_out: HeldOut, errors: Floats) -> NDArray:
    """Mark the outputs for which the first forest's folds are too high or too low for long.

    Such errors tell how far a row lies from its fold's training rows. The final forest has seen
    those rows, so it must not be corrected for them. ``errors`` has shape (n_rows, n_outputs).
    """
    data = held_out.data
    if not held_out.has_folds:
        return np.zeros(data.n_outputs, dtype=bool)
    rows = held_out.rows  # fold by fold
    stretches = np.arange(len(rows)) * _N_STRETCHES // len(rows)
    groups = rows if data.groups is None else group_codes(data.groups, len(data.y))[rows]
    # The rows of a group share their noise, so they count as one observation in a stretch.
    observations = np.unique(groups * _N_STRETCHES + stretches, return_inverse=True)[1]
    shares = data.loss_weights[rows] / data.loss_weights[rows].sum()
    drifts = []
    for of_output in errors[rows].T:
        weighted = shares * of_output
        of_means = _N_STRETCHES * np.square(np.bincount(stretches, weighted)).sum()
        of_noise = _N_STRETCHES * np.square(np.bincount(observations, weighted)).sum()
        mse = weighted @ of_output
        drifts.append(of_means - _TIMES_THE_NOISE * of_noise > _SHARE_OF_A_DRIFT * mse)
    return np.array(drifts)


def correction_steps(
    held_out: HeldOut, corrections: Floats, y: Floats, limits: Floats, from_folds: bool
) -> Floats:
    """Return the factor on each output's correction: 0 leaves it out.

    ``held_out`` are the second forest's rows, whose targets are the first's errors, ``from_folds``
    or out of bag. For each of them, ``corrections`` has its prediction and ``y`` the real targets.
    ``limits``, of shape (2, n_outputs), is the range of the targets.
    """
    usable = np.isfinite(corrections).all(axis=1)
    judge = Judge(held_out, usable, "squared_error", margin=0)
    outputs = zip(judge.truth.T, corrections[usable].T, y[usable].T, limits.T, strict=True)
    return np.array([_step(judge.comparison, *output, from_folds) for output in outputs])


def _step(
    comparison: PairedComparison,
    errors: Floats,
    correction: Floats,
    y: Floats,
    limits: Floats,
    from_folds: bool,
) -> float:
    """Return one output's step: the full one, or else the cautious one, or else 0."""

    def added(step: float) -> Floats:
        return within_room(step * correction, y - errors, *limits)

    def is_good(step: float, in_doubt: bool) -> bool:
        helps = _helps(comparison, errors, added(step), in_doubt)
        return helps and not _harms(comparison, errors, errors - added(step), y)

    full_step = _slope(comparison, errors, added(1))
    if is_good(full_step, in_doubt=from_folds):
        return full_step
    return _CAUTIOUS_STEP if not from_folds and is_good(_CAUTIOUS_STEP, in_doubt=True) else 0.0


def _slope(comparison: PairedComparison, errors: Floats, correction: Floats) -> float:
    """Return the slope of the errors on the correction, less a standard error, and at least 1."""
    product, standard_error = comparison.mean(errors * correction)
    square = comparison.shares @ np.square(correction)
    if product - standard_error <= square:
        return 1.0
    return min(float((product - standard_error) / square), _LONGEST_STEP)


def _helps(comparison: PairedComparison, errors: Floats, added: Floats, in_doubt: bool) -> bool:
    shares = comparison.shares
    covariance, noise = comparison.mean((errors - shares @ errors) * (added - shares @ added))
    correlates = covariance > _STANDARD_ERRORS * noise
    if not in_doubt:
        return correlates
    gain, noise = comparison.mean(np.square(errors) - np.square(errors - added))
    return correlates and gain > _STANDARD_ERRORS_IN_DOUBT * noise


def _harms(comparison: PairedComparison, errors: Floats, remaining: Floats, y: Floats) -> bool:
    shares = comparison.shares
    # As it does where it adds back the wrong targets that the first forest left out.
    harms_most_rows = comparison.clearly_loses(np.abs(errors), np.abs(remaining), slack=0)
    if harms_most_rows or (total := total_of(y, shares)) is None:
        return harms_most_rows
    allowed_miss = max(abs(shares @ errors), TOTAL_CLEARLY_OFF * (shares @ total.amounts(y)))
    return bool(abs(shares @ remaining) > allowed_miss)
