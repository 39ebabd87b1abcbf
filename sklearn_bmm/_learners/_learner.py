"""What a learner is, and how a list of them is fitted."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .._folds import FEWEST_ROWS, Splits
from .._model import Model
from .._utils import Floats, binary_unit
from ._table import TrainingTable

# Errors that a part must have before another learns from them, so that enough remain after folds.
_FEWEST_ERRORS = 3 * FEWEST_ROWS


class CannotObey(Exception):
    """A learner cannot follow the constraints or the loss."""


@dataclass(frozen=True)
class FittedPart:
    """A model, and what it predicts for each training row without that row's target.

    Attributes
    ----------
    held_out : ndarray of shape (n_rows, n_outputs or n_classes)
        NaN where a row cannot be held out.
    splits : list or None
        The folds that gave them, or None for out-of-bag rows.
    scored_rows : ndarray or None
        The sample of rows on which it tuned itself, fold by fold. None if the rows were too few.
    importances : ndarray of shape (n_features,) or None
    attributes : dict
        What the estimator shows of it, such as ``forest_``.
    is_default : bool
        Whether it stands alone unless a mixture is better.
    is_monotonic : bool
        Whether it is of the kind that obeys constraints, as its quantiles then must.
    is_forecast : bool
        Whether ``held_out`` are forecasts, each by a whole fit on the past.
    forecast_widths : ndarray like ``held_out``, or None
        The ``OwnWidths`` of those, if it has intervals of its own.
    """

    model: Model
    held_out: Floats
    splits: Splits | None
    scored_rows: NDArray | None = None
    importances: Floats | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    is_default: bool = False
    is_monotonic: bool = False
    is_forecast: bool = False
    forecast_widths: Floats | None = None


@dataclass(frozen=True)
class Learner(ABC):
    """The settings for one part. Its part takes the place of any earlier one of its ``name``."""

    name: str

    # Under a time limit: whether it can return what it has so far, and whether only a trial on a
    # few rows can tell if it will end in time.
    can_cut_short: ClassVar[bool] = False
    needs_a_trial: ClassVar[bool] = True
    seconds_of_a_trial: ClassVar[float] = 0.0  # which must be left to start one

    @abstractmethod
    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart | None:
        """Return None if it adds nothing. ``offset`` is the part of the learner before it."""

    def without_forecasts(self) -> "Learner":
        """Return the learner that is fitted once, on whatever table it gets."""
        return self


def fit_parts(learners: Iterable[Learner], table: TrainingTable) -> dict[str, FittedPart]:
    parts = {}
    offset = None
    for learner in learners:
        offset = learner.fit(table, offset)
        if offset is not None:
            parts[learner.name] = offset
    return parts


def can_build_on(part: FittedPart, table: TrainingTable) -> bool:
    """Not if most new rows repeat a training row: a forest has no error on those."""
    n_errors = np.count_nonzero(table.data.weights[np.isfinite(part.held_out[:, 0])])
    has_errors = part.scored_rows is not None and bool(n_errors >= _FEWEST_ERRORS)
    return has_errors and table.folds.share_unseen > 0.5


def joint_importances(terms: Sequence[Floats], importances: Sequence[Any]) -> Floats:
    """Weigh the importances of a sum's terms, each (n_rows, n_outputs), by the terms' variances."""
    unit = binary_unit(np.nanmax(np.abs(terms)))  # keeps the squares from overflowing
    variances = np.array([np.nanvar(term / unit, axis=0).sum() for term in terms]) + 1e-300
    return as_shares(variances @ np.array(importances))


def as_shares(importances: Floats) -> Floats:
    return importances / (importances.sum() or 1)
