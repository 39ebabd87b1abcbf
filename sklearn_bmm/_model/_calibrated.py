"""Quantiles for any regression model: its prediction, plus its held-out errors times a width."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import issparse

from .._folds import FEWEST_ROWS
from .._storage import record
from .._trees import TreeSet, joined_splits, members_of, packed_trees, pruned_batches
from .._utils import Floats
from ._model import Model, Table
from ._trend import clipped
from ._uncertainty import ROUNDING, Calibration


class Widths(ABC):
    """A measure of each row's uncertainty, in any unit."""

    # Added to each width, in typical widths, so that none near 0 decides the tails.
    floor: ClassVar[float] = 0.2

    @abstractmethod
    def of(self, model: Model, table: Any, centres: Any) -> Any:
        """Take the model's predictions, and return widths that broadcast against them."""


@record("equal widths")
@dataclass(frozen=True)
class EqualWidths(Widths):
    def of(self, model: Model, table: Any, centres: Any) -> Any:
        return 0.0


@record("proportional widths")
@dataclass(frozen=True)
class ProportionalWidths(Widths):
    def of(self, model: Model, table: Any, centres: Any) -> Any:
        return np.maximum(centres, 0.0)


@record("own widths")
@dataclass(frozen=True)
class OwnWidths(Widths):
    """Those of the model's own intervals, for its errors in forecasts."""

    floor = 0.5  # an error of drift does not shrink with the width

    def of(self, model: Model, table: Any, centres: Any) -> Any:
        return model.quantiles(table, np.array([0.1, 0.9])) @ np.array([[-1.0], [1.0]])


@record("learned widths")
@dataclass(frozen=True)
class LearnedWidths(Widths):
    """The mean of ``sizers``: trees that predict the error's size from ``sizer_features``."""

    floor = 0.1

    sizers: TreeSet

    @classmethod
    def from_fields(cls, sizers: TreeSet | list) -> "LearnedWidths":
        return cls.of_forests(sizers) if isinstance(sizers, list) else cls(sizers)

    @classmethod
    def of_forests(cls, forests: list) -> "LearnedWidths":
        """Take fitted forests of scikit-learn with equally many trees."""
        first = forests[0]
        batches = (
            pruned_batches(members_of(own, first.n_outputs_, "widths"), None) for own in forests
        )
        trees = packed_trees(joined_splits(list(chain.from_iterable(batches))))
        return cls(TreeSet(trees, first.n_features_in_, first.n_outputs_))

    def of(self, model: Model, table: Any, centres: Any) -> Any:
        sizers = self.sizers
        features = np.arcsinh(centres.sum(axis=2, keepdims=False))
        if sizers.n_features > sizers.n_outputs:
            numbers = table.numbers()
            features = np.concatenate(
                [features, numbers.toarray() if issparse(numbers) else numbers], axis=1
            )
        return table.sums_of_trees(sizers, features, 1) / float(len(sizers.stored.n_nodes))


def sizer_features(numbers: Any, predictions: Floats) -> Floats:
    """An error's size follows the prediction, and any features that are a dense table."""
    predictions = np.arcsinh(predictions)  # which fits float32
    return predictions if numbers is None or issparse(numbers) else np.c_[predictions, numbers]


@record("calibrated")
@dataclass(frozen=True)
class Calibrated(Model):
    """The held-out errors of the ``model`` were measured in its ``widths``.

    If it ``leaves_the_range``, an end of the targets' range holds no row predicted beyond it.
    """

    model: Model
    calibration: Calibration
    widths: Widths
    leaves_the_range: bool = False

    def predict(self, table: Table) -> Any:
        return self.model.predict(table)

    def quantiles(self, table: Any, levels: Floats) -> Any:
        calibration = self.calibration
        centres = self.predict(table)
        widths = self.widths.of(self.model, table, centres)
        errors_at = partial(calibration.errors_at, widths=widths)
        found = centres + calibration.by_segment(errors_at, levels, partial(table.cells, self))
        unbounded = found
        if calibration.has_masses:
            lowest, highest = calibration.masses.T[..., None]
            low_cuts, high_cuts = calibration.mass_cuts.T[..., None]
            below_the_cap = np.where(found >= high_cuts, highest, found)
            found = np.where(found <= low_cuts, lowest, below_the_cap)
        found = clipped(found, calibration.limits.T)
        if not self.leaves_the_range:
            return found
        lowest, highest = calibration.limits.T[..., None]
        slack = ROUNDING * np.where(np.isinf(highest - lowest), 0.0, highest - lowest)
        found = np.where(centres <= highest + slack, found, unbounded)
        return np.where(centres >= lowest - slack, found, unbounded)

    def std(self, table: Any) -> Floats:
        centres = self.predict(table)
        spread = even_spread(centres, self.widths.of(self.model, table, centres))
        factors = self.calibration.segment_factors(partial(table.cells, self))
        return self.calibration.std_from_spread(spread)[..., None] * factors

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.calibration.warn_if_extreme(levels, asked)

    def check_std(self) -> None:
        pass

    def calibrated_as(self) -> Calibration:
        return self.calibration

    def for_new_rows(self, only_predicts: bool = False) -> "Calibrated":
        needs_quantiles = isinstance(self.widths, OwnWidths)
        return replace(self, model=self.model.for_new_rows(only_predicts=not needs_quantiles))


@record("uncalibrated")
@dataclass(frozen=True)
class Uncalibrated(Model):
    """A model whose own quantiles would mislead, and which so has none."""

    model: Model

    def predict(self, table: Table) -> Any:
        return self.model.predict(table)

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        raise ValueError(
            f"{wanted} needs the errors of at least {FEWEST_ROWS} forecasts, and cv tested fewer "
            "rows. Fit again with a cv that tests more."
        )

    def calibrated_as(self) -> None:
        pass


def even_spread(centres: Floats, widths: Any) -> Floats:
    """Do as ``member_spread``, for centres of (rows, outputs, 1) with one width on both sides."""
    return np.concatenate(np.broadcast_arrays(centres, widths, widths), axis=2)
