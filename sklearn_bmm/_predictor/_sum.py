"""A forest and its correction as one model, with the methods of a ``Predictor``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._predictor import Predictor
from ._trend import clipped


def within_room(correction: Any, first: Any, lowest: Any, highest: Any) -> Any:
    """Hold a correction within the first prediction's distance to the nearer end of the range.

    Clipping the sum instead would cut only the noise that points outwards. The rest would lift the
    rows that the first forest rightly puts at zero.
    """
    room = np.maximum(np.minimum(first - lowest, highest - first), 0.0)
    return np.minimum(np.maximum(correction, 0.0 - room), room)


@dataclass(frozen=True)
class Sum:
    """``second`` predicts the errors of ``first``, and is added, times each output's step.

    The methods take a pair of ``Rows``, one for each. ``limits``, of shape (2, n_outputs), is the
    range of the training targets.
    """

    first: Predictor
    second: Predictor
    steps: Floats
    limits: Floats

    @property
    def is_corrected(self) -> NDArray:
        return self.steps > 0

    def predict(self, rows: tuple[Any, Any]) -> Any:
        first = self.first.predict(rows[0])
        correction = self.second.predict(rows[1]) * self.steps[:, None]
        return first + within_room(correction, first, *self.limits[:, :, None])

    def quantiles(self, rows: tuple[Any, Any], levels: Floats) -> Any:
        """Add the quantiles of the errors. The first's own, shifted, would cover far too little."""
        assert self.first.calibration is not None
        summed = self.first.predict(rows[0]) + self.second.quantiles(rows[1], levels)
        summed = clipped(summed, self.first.calibration.limits.T)  # which are open under drift
        if self.is_corrected.all():
            return summed
        return np.where(self.is_corrected[:, None], summed, self.first.quantiles(rows[0], levels))

    def std(self, rows: tuple[Any, Any]) -> Floats:
        std = self.second.std(rows[1])
        if self.is_corrected.all():
            return std
        return np.where(self.is_corrected[:, None], std, self.first.std(rows[0]))

    def check_std(self) -> None:
        self.first.check_std()
        self.second.check_std()

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.second.check_quantiles(levels, wanted, asked)
