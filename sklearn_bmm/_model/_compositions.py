"""The models that are made of others, and the additive model that some of them hold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._encoding import TableEncoder, for_new_rows
from .._utils import Floats, count_rows, take_rows
from ._links import LINKS
from ._mixture import Mixture, corrected, softmax
from ._model import Forest, Model, Table
from ._trend import Trend, clipped, within_room
from ._uncertainty import Calibration


@dataclass(frozen=True)
class Sum(Model):
    """``second`` predicts the errors of ``first``, and is added, times ``steps``.

    Those are the outputs' learning rates. ``limits``, of shape (2, n_outputs), is the range of the
    training targets.
    """

    first: Forest
    second: Model
    steps: Floats
    limits: Floats
    keeps_masses: bool = False  # in its quantiles, as those of format 6 did not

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
        has_masses = self.keeps_masses and calibration.has_masses
        if self.is_corrected.all() and not has_masses:
            return summed
        own = self.first.quantiles(table, levels)
        if has_masses:  # which added errors scatter, and the first forest has seen as they are
            assert calibration.masses is not None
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

    def for_new_rows(self) -> "Sum":
        calibration = self.first.predictor.calibration
        assert calibration is not None
        only_predicts = bool(self.is_corrected.all()) and not calibration.has_masses
        first = replace(self.first.for_new_rows(), only_predicts=only_predicts)
        return replace(self, first=first, second=self.second.for_new_rows())


@dataclass(frozen=True)
class Additive(Model):
    """The lines of ``trend`` add up to each class's log odds.

    ``by_fold`` has the ``values`` and ``missing`` of the same lines, fitted without each fold of
    the training rows.
    """

    trend: Trend
    by_fold: list[dict[str, Floats]]
    fold_of_row: NDArray

    def predict(self, table: Table) -> Any:
        return softmax(table.sum_of_lines(self))

    def held_out_sums(self, X: Any) -> Floats:
        """Add the lines up for a checked table of the training rows, each without its own fold."""
        sums = np.empty((count_rows(X), len(self.trend.forms), 1))
        for fold, lines in enumerate(self.by_fold):
            if len(rows := np.flatnonzero(self.fold_of_row == fold)):
                trend = replace(self.trend, values=lines["values"], missing=lines["missing"])
                sums[rows, :, 0] = trend.at(take_rows(X, rows))
        return sums

    def for_new_rows(self) -> "Additive":
        return replace(self, by_fold=[], fold_of_row=np.empty(0, dtype=np.uint8))

    def as_state(self) -> dict[str, Any]:
        """Return arrays and built-in values only."""
        filling = self.trend.filling and dict(vars(self.trend.filling))
        return vars(self) | {"trend": self.trend.as_attribute(), "filling": filling}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Additive":
        trend = Trend.from_attributes(state["trend"], state["filling"])
        return cls(trend, state["by_fold"], state["fold_of_row"])


@dataclass(frozen=True)
class Blend(Model):
    """A forest's class probabilities, mixed with those of an additive model and its correction.

    ``correction``, if there is one, predicts the errors of ``additive``.
    """

    forest: Forest
    additive: Additive
    correction: Forest | None
    mixture: Mixture

    def predict(self, table: Table) -> Any:
        parts = [self.forest.predict(table), self.additive.predict(table)]
        if self.correction:
            n_classes = len(self.mixture.floors)
            parts.append(corrected(parts[1], self.correction.predict(table), n_classes))
        return self.mixture.of(parts)


@dataclass(frozen=True)
class Boosted(Model):
    """The lines of ``trend`` plus ``factor`` times the ``trees``' mean, behind a link."""

    trend: Trend
    trees: Forest
    factor: float
    link: str

    def predict(self, table: Table) -> Any:
        sums = self.trees.predict(table) * self.factor + table.sum_of_lines(self)
        return LINKS[self.link].predictions(sums, self.trend.limits)


@dataclass(frozen=True)
class Calibrated(Model):
    """Any regression model, with quantiles that come from its held-out errors.

    If it ``has_widths``, each error is measured in the model's own ``widths``. If it
    goes ``by_size``, in the prediction, which is above 0. Otherwise all rows have the same width.
    """

    model: Model
    calibration: Calibration
    has_widths: bool
    by_size: bool = False

    def predict(self, table: Table) -> Any:
        return self.model.predict(table)

    def quantiles(self, table: Table, levels: Floats) -> Any:
        calibration = self.calibration
        centres = self.predict(table)
        found = centres + calibration.scores_at(levels) * self._scales(table, centres)
        if calibration.masses is not None and calibration.mass_cuts is not None:
            lowest, highest = calibration.masses.T[..., None]
            low_cuts, high_cuts = calibration.mass_cuts.T[..., None]
            found = np.where(
                found <= low_cuts, lowest, np.where(found >= high_cuts, highest, found)
            )
        return clipped(found, calibration.limits.T)

    def std(self, table: Table) -> Floats:
        centres = self.predict(table)
        factors = self.calibration.std_factors[:, None]
        return factors * self._scales(table, centres) * np.ones_like(centres)

    def _scales(self, table: Table, centres: Any) -> Any:
        floors = self.calibration.floors[:, :1]
        if self.has_widths:
            return self.model.widths(table, centres) + floors
        return centres if self.by_size else floors

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.calibration.warn_if_extreme(levels, asked)

    def check_std(self) -> None:
        pass

    def calibrated_as(self) -> Calibration:
        return self.calibration


@dataclass(frozen=True)
class Reweighted(Model):
    """Class probabilities times ``weights``: those that would minimise a class-weighted loss."""

    model: Model
    weights: Floats

    def predict(self, table: Table) -> Any:
        return reweighted(self.model.predict(table), self.weights)


def reweighted(probabilities: Any, weights: Floats) -> Any:
    """Take (rows, classes, 1). The floor serves a row whose only possible classes weigh nothing."""
    products = np.maximum(probabilities, 1e-200) * (weights / weights.max())[:, None]
    return products / products.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Encoded(Model):
    """It is always the outermost part. Its table is a ``NewTable``: see ``behind_encoders``."""

    encoder: TableEncoder
    model: Model

    def predict(self, table: Any) -> Any:
        return self.model.predict(table.encoded(self.encoder))

    def quantiles(self, table: Any, levels: Floats) -> Any:
        return self.model.quantiles(table.encoded(self.encoder, about_uncertainty=True), levels)

    def std(self, table: Any) -> Floats:
        return self.model.std(table.encoded(self.encoder, about_uncertainty=True))

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.model.check_quantiles(levels, wanted, asked)

    def check_std(self) -> None:
        self.model.check_std()

    def behind_encoders(self) -> tuple[list, Model]:
        return [self.encoder], self.model

    def for_new_rows(self) -> "Encoded":
        return Encoded(for_new_rows(self.encoder), self.model.for_new_rows())
