"""What every fitted model answers, whether it is one forest or is composed of several parts.

A model's formulas are written once, over a ``Table``. The table decides what they compute: the
predictions for new rows, those for the training rows by the members that missed them, or an ONNX
graph. Every result has shape (n_rows, n_outputs, k), where a classifier's outputs are its classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._folds import FEWEST_ROWS
from .._utils import Floats
from ._predictor import Predictor
from ._uncertainty import Calibration


class Table(Protocol):
    """The rows that a model is asked about."""

    def rows_for(self, forest: "Forest") -> Any:
        """Give them as the ``Rows`` of one forest's ``Predictor``."""

    def sum_of_lines(self, additive: Any) -> Any:
        """Give the sum of an ``Additive`` model's lines."""


class Model(ABC):
    """A subclass is a dataclass. The models in its fields, alone or in lists, are its parts."""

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
        """Do as ``Predictor.check_quantiles``."""
        raise ValueError(
            f"{wanted} needs at least {FEWEST_ROWS} held-out rows of positive weight, and this "
            "model was fitted on fewer."
        )

    def check_std(self) -> None:
        """Do as ``Predictor.check_std``."""
        self.check_quantiles(np.array([0.5]), "return_std")

    def widths(self, table: Table, centres: Any) -> Any:
        """Return a measure of each row's uncertainty, given its prediction. Any unit serves."""
        return self.quantiles(table, np.array([0.1, 0.9])) @ np.array([[-1.0], [1.0]])

    def why_opaque(self) -> str | None:
        """Say what it is and what to fit instead, if tools cannot read all its parts."""
        return next(filter(None, (part.why_opaque() for part in self.parts())), None)

    def calibrated_as(self) -> Calibration | None:
        """Return the calibration that knows the range and the spacing of the targets."""
        return next((found for part in self.parts() if (found := part.calibrated_as())), None)

    def behind_encoders(self) -> tuple[list, "Model"]:
        """Return any transformers that read the user's table, and the model of their numbers.

        Export and inspection treat those as they treat the steps of a Pipeline.
        """
        return [], self

    def parts(self) -> list["Model"]:
        found: list[Model] = []
        self._with_parts(lambda part: found.append(part) or part)  # type: ignore[func-returns-value]
        return found

    def forests(self) -> Iterator["Forest"]:
        for part in self.parts():
            yield from part.forests()

    def with_forests(self, change: Callable[["Forest"], "Forest"]) -> "Model":
        """Return the same composition of other forests."""
        return self._with_parts(lambda part: part.with_forests(change))

    def for_new_rows(self) -> "Model":
        """Return a model that answers the same about new rows, without what those never need."""
        return self._with_parts(lambda part: part.for_new_rows())

    def _with_parts(self: Any, change: Callable[["Model"], "Model"]) -> "Model":
        def changed(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(changed, value))
            return change(value) if isinstance(value, Model) else value

        return replace(self, **{f.name: changed(getattr(self, f.name)) for f in fields(self)})


@dataclass(frozen=True)
class Forest(Model):
    """A ``Predictor``, and what is known of its training rows. It may also be a bag or a vote."""

    predictor: Predictor
    reader: Any  # the estimator that knows the number and the names of the columns
    record: dict[str, Any] | None = None  # None unless the rows of each member can be found again
    trained_on: NDArray | None = None  # packed bits, if it was given only some of the model's rows
    only_predicts: bool = False  # if another part gives all the quantiles and the std

    def predict(self, table: Table) -> Any:
        return self.predictor.predict(table.rows_for(self))

    def quantiles(self, table: Table, levels: Floats) -> Any:
        return self.predictor.quantiles(table.rows_for(self), levels)

    def std(self, table: Table) -> Floats:
        return self.predictor.std(table.rows_for(self))

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.predictor.check_quantiles(levels, wanted, asked)

    def check_std(self) -> None:
        self.predictor.check_std()

    def calibrated_as(self) -> Calibration | None:
        return self.predictor.calibration

    def forests(self) -> Iterator["Forest"]:
        yield self

    def with_forests(self, change: Callable[["Forest"], "Forest"]) -> "Forest":
        return change(self)

    def for_new_rows(self) -> "Forest":
        return replace(self, record=None, trained_on=None)
