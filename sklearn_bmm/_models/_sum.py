"""A forest, and a second one that was fitted to its held-out errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._predictor import clipped, within_room
from .._utils import Floats
from ._forest import Forest
from ._model import Model, Table


@dataclass(frozen=True)
class Sum(Model):
    """``second`` predicts the errors of ``first``, and is added, times each output's step.

    ``limits``, of shape (2, n_outputs), is the range of the training targets.
    """

    first: Forest
    second: Model
    steps: Floats
    limits: Floats

    @property
    def is_corrected(self) -> NDArray:
        return self.steps > 0

    def predict(self, table: Table) -> Any:
        first = self.first.predict(table)
        correction = self.second.predict(table) * self.steps[:, None]
        return first + within_room(correction, first, *self.limits[:, :, None])

    def quantiles(self, table: Table, levels: Floats) -> Any:
        """Add the quantiles of the errors. The first's own, shifted, would cover far too little."""
        calibration = self.first.predictor.calibration
        assert calibration is not None
        summed = self.first.predict(table) + self.second.quantiles(table, levels)
        summed = clipped(summed, calibration.limits.T)  # which are open under drift
        if self.is_corrected.all():
            return summed
        return np.where(self.is_corrected[:, None], summed, self.first.quantiles(table, levels))

    def std(self, table: Table) -> Floats:
        std = self.second.std(table)
        if self.is_corrected.all():
            return std
        return np.where(self.is_corrected[:, None], std, self.first.std(table))

    def check_std(self) -> None:
        self.first.check_std()
        self.second.check_std()

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.second.check_quantiles(levels, wanted, asked)

    def for_new_rows(self) -> "Sum":
        calibration = self.first.predictor.calibration
        assert calibration is not None
        only_predicts = bool(self.is_corrected.all()) and not calibration.has_masses
        first = replace(self.first.for_new_rows(), only_predicts=only_predicts)
        return replace(self, first=first, second=self.second.for_new_rows())
