"""Parts in which trees correct what another part predicts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._utils import Floats
from ._lines import Lines
from ._model import Model, Table
from ._trend import clipped


@record("sum")
@dataclass(frozen=True)
class Sum(Model):
    """``second`` predicts the errors of ``first``, and is added, times the learning ``rates``.

    ``limits``, of shape (2, n_outputs), is the range of the training targets.
    """

    first: Model
    second: Model
    rates: Floats
    limits: Floats
    keeps_masses: bool = True  # in its quantiles. Otherwise only its cdf does

    @property
    def is_corrected(self) -> NDArray:
        return self.rates > 0

    def predict(self, table: Table) -> Any:
        first = self.first.predict(table)
        correction = self.second.predict(table) * self.rates[:, None]
        return first + within_room(correction, first, *self.limits[:, :, None])

    def quantiles(self, table: Table, levels: Floats) -> Any:
        """Add the quantiles of the errors. The first's own, shifted, would cover far too little."""
        calibration = self.first.calibrated_as()
        assert calibration is not None
        summed = self.first.predict(table) + self.second.quantiles(table, levels)
        summed = clipped(summed, calibration.limits.T)  # which are open under drift
        has_masses = self.keeps_masses and calibration.has_masses
        if self.is_corrected.all() and not has_masses:
            return summed
        own = self.first.quantiles(table, levels)
        if has_masses:  # which added errors scatter, and the first forest has seen as they are
            lowest, highest = calibration.masses.T[..., None]
            summed = np.where((own <= lowest) | (own >= highest), own, summed)
        return np.where(self.is_corrected[:, None], summed, own)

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

    def for_new_rows(self, only_predicts: bool = False) -> "Sum":
        calibration = self.first.calibrated_as()
        assert calibration is not None
        second_does_all = bool(self.is_corrected.all()) and not calibration.has_masses
        first = self.first.for_new_rows(only_predicts or second_does_all)
        return replace(self, first=first, second=self.second.for_new_rows(only_predicts))


def within_room(correction: Any, first: Any, lowest: Any, highest: Any) -> Any:
    """Hold a correction within the first prediction's distance to the nearer end of the range.

    Clipping the sum instead would cut only the noise that points outwards. The rest would lift the
    rows that the first forest rightly puts at zero.
    """
    room = np.maximum(np.minimum(first - lowest, highest - first), 0.0)
    return np.minimum(np.maximum(correction, 0.0 - room), room)


@record("corrected")
@dataclass(frozen=True)
class Corrected(Model):
    """Class probabilities, plus their errors as the ``correction`` predicts them."""

    model: Model
    correction: Model

    def predict(self, table: Table) -> Any:
        (forest,) = self.correction.forests()
        probabilities = self.model.predict(table)
        return corrected(probabilities, self.correction.predict(table), forest.members.n_outputs)


def corrected(probabilities: Any, errors: Any, n_errors: int) -> Any:
    """Add predicted errors, and stay within 0 and 1. Of two classes, only the second has one."""
    if n_errors == 1:
        errors = errors * np.array([[-1.0], [1.0]])
    return np.minimum(np.maximum(probabilities + errors, 0.0), 1.0)


@record("boosted")
@dataclass(frozen=True)
class Boosted(Model):
    """The sum of the ``lines`` plus ``factor`` times the ``trees``' mean, behind their link."""

    lines: Lines
    trees: Model
    factor: float

    def predict(self, table: Table) -> Any:
        added = self.trees.predict(table) * self.factor
        return self.lines.predictions(added + table.sum_of_lines(self.lines))
