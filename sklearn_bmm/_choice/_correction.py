"""Decide for each output whether a second forest, fitted to the first's errors, is kept."""

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut
from .._utils import Floats
from ._choice import TOTAL_CLEARLY_OFF
from ._guards import has_a_total
from ._judge import Judge

# By which it must correlate with the errors. Out of bag it looks worse than it is, since the errors
# of a row's neighbours hold its own target with the opposite sign. So the test is not of its loss,
# and is lenient: on the regression panel, two standard errors gained less and were no safer.
_STANDARD_ERRORS = 1


def outputs_to_correct(held_out: HeldOut, corrections: Floats, y: Floats) -> NDArray:
    """Return a mask of shape (n_outputs,).

    ``held_out`` are the second forest's rows, whose targets are the first's errors. For each of
    them, ``corrections`` has its prediction and ``y`` the real targets.
    """
    usable = np.isfinite(corrections).all(axis=1)
    judge = Judge(held_out, usable, "squared_error", margin=0)
    comparison = judge.comparison
    shares = comparison.shares
    is_kept = []
    for errors, correction, targets in zip(
        judge.truth.T, corrections[usable].T, y[usable].T, strict=True
    ):
        products = (errors - shares @ errors) * (correction - shares @ correction)
        covariance, standard_error = comparison.difference(0 * products, products)
        correlates = covariance > _STANDARD_ERRORS * standard_error
        remaining = errors - correction
        # As it does where it adds back the wrong targets that the first forest left out.
        harms_most_rows = comparison.clearly_loses(np.abs(errors), np.abs(remaining), slack=0)
        allowed_miss = max(abs(shares @ errors), TOTAL_CLEARLY_OFF * (shares @ targets))
        misses_total = has_a_total(targets, shares) and abs(shares @ remaining) > allowed_miss
        is_kept.append(correlates and not harms_most_rows and not misses_total)
    return np.array(is_kept, dtype=bool)
