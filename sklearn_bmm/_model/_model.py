"""What every fitted model answers, whether it is one forest or is composed of several parts.

A model's formulas are written once, over a ``Table``. The table decides what they compute: the
predictions for new rows, those for the training rows by the members that missed them, or an ONNX
graph. Every result has shape (n_rows, n_outputs, k), where a classifier's outputs are its classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._folds import FEWEST_ROWS
from .._utils import Floats
from ._uncertainty import Calibration

if TYPE_CHECKING:
    from ._forest import Forest


class Table(Protocol):
    """The rows that a model is asked about."""

    def rows_for(self, forest: "Forest") -> Any:
        """Give them as the ``Rows`` of one forest."""

    def sum_of_lines(self, lines: Any, /) -> Any:
        """Give the sum of the ``Lines``."""


@dataclass(frozen=True)
class Model(ABC):
    """A subclass is a dataclass and a ``record``. Its parts are the models in its fields."""

    @abstractmethod
    def predict(self, table: Table) -> Any:
        """Return the prediction, or the class probabilities, with k = 1."""

    def quantiles(self, table: Table, levels: Floats) -> Any:
        """Return a regressor's quantiles at k levels, once ``check_quantiles`` has passed."""
        raise NotImplementedError

    def std(self, table: Table) -> Floats:
        """Return a regressor's standard deviation with k = 1, once ``check_std`` has passed."""
        raise NotImplementedError

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        """Raise without a calibration, and warn of a level that it has too few rows for.

        ``wanted`` names the method in the error, and ``asked`` the argument in the warning.
        """
        raise ValueError(
            f"{wanted} needs at least {FEWEST_ROWS} held-out rows of positive weight, and this "
            "model was fitted on fewer."
        )

    def check_std(self) -> None:
        """Raise unless the standard deviation was calibrated for the model as it now is."""
        self.check_quantiles(np.array([0.5]), "return_std")

    def warn_about(self, table: Any) -> None:
        """Warn if a batch of new rows has many cells whose like training never saw."""
        return

    def calibrated_as(self) -> Calibration | None:
        """Return the calibration that knows the range and the spacing of the targets."""
        return next((found for part in self.parts() if (found := part.calibrated_as())), None)

    def behind_encoders(self) -> tuple[list, "Model"]:
        """Return any transformers that read the user's table, and the model of their numbers.

        Export and inspection treat those as they treat the steps of a Pipeline.
        """
        return [], self

    def parts(self) -> list["Model"]:
        values = [getattr(self, field.name) for field in fields(self)]
        items = chain.from_iterable(own if isinstance(own, list) else [own] for own in values)
        return [item for item in items if isinstance(item, Model)]

    def walk(self) -> Iterator["Model"]:
        """Yield itself and its parts, at any depth."""
        yield self
        for part in self.parts():
            yield from part.walk()

    def mapped(self, change: Callable[["Model"], "Model"]) -> "Model":
        """Return the same composition with each part changed, from the innermost on."""
        return change(self._with_parts(lambda part: part.mapped(change)))

    @property
    def foreign_part(self) -> str | None:
        """Name it, if it is another library's estimator, which our tools cannot look into."""
        return None

    def forests(self) -> Iterator["Forest"]:
        for part in self.parts():
            yield from part.forests()

    def with_forests(self, change: Callable[["Forest"], "Forest"]) -> "Model":
        """Return the same composition of other forests."""
        return self._with_parts(lambda part: part.with_forests(change))

    def for_new_rows(self, only_predicts: bool = False) -> "Model":
        """Return a model that answers the same about new rows, without what those never need.

        If it ``only_predicts``, another part gives the quantiles and the standard deviation.
        """
        return self._with_parts(lambda part: part.for_new_rows(only_predicts))

    def _with_parts(self: Any, change: Callable[["Model"], "Model"]) -> "Model":
        def changed(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(changed, value))
            return change(value) if isinstance(value, Model) else value

        return replace(self, **{f.name: changed(getattr(self, f.name)) for f in fields(self)})


@dataclass(frozen=True)
class Wrapper(Model):
    """A step around one ``model``, which answers whatever the subclass does not."""

    model: Model

    def quantiles(self, table: Table, levels: Floats) -> Any:
        return self.model.quantiles(table, levels)

    def std(self, table: Table) -> Floats:
        return self.model.std(table)

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.model.check_quantiles(levels, wanted, asked)

    def check_std(self) -> None:
        self.model.check_std()
