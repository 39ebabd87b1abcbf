"""What every fitted model answers, whether it is one forest or is composed of several parts.

A model's formulas are written once, over a ``Table``. The table decides what they compute: the
predictions for new rows, those for the training rows by the members that missed them, or an ONNX
graph. Every result has shape (n_rows, n_outputs, k), where a classifier's outputs are its classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Protocol

from .._utils import Floats

if TYPE_CHECKING:
    from ._forest import Forest


class Table(Protocol):
    """The rows that a model is asked about."""

    def rows_for(self, forest: "Forest") -> Any:
        """Give them as the ``Rows`` of one forest's ``Predictor``."""


class Model(ABC):
    """A subclass is a dataclass, and those of its fields that are models are its parts."""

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
        raise NotImplementedError

    def check_std(self) -> None:
        """Do as ``Predictor.check_std``."""
        raise NotImplementedError

    def behind_encoders(self) -> tuple[list, "Model"]:
        """Return any transformers that read the user's table, and the model of their numbers.

        Export and inspection treat those as they treat the steps of a Pipeline.
        """
        return [], self

    def parts(self) -> dict[str, "Model"]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in values.items() if isinstance(value, Model)}

    def forests(self) -> Iterator["Forest"]:
        """Yield the forests. The first was given every training row and its true target."""
        for part in self.parts().values():
            yield from part.forests()

    def with_forests(self, change: Callable[["Forest"], "Forest"]) -> "Model":
        """Return the same composition of other forests."""
        changed = {name: part.with_forests(change) for name, part in self.parts().items()}
        return replace(self, **changed)  # type: ignore[type-var]

    def for_new_rows(self) -> "Model":
        """Return a model that answers the same about new rows, without what those never need."""
        changed = {name: part.for_new_rows() for name, part in self.parts().items()}
        return replace(self, **changed)  # type: ignore[type-var]


def is_ours(estimator: Any) -> bool:
    """Tell whether ``model_of`` takes the estimator, once it is fitted."""
    return hasattr(type(estimator), "__bmm_model__")


def model_of(estimator: Any, params: dict[str, Any] | None = None) -> Model:
    """Return a fitted estimator's model. ``params`` is metadata for the members' ``predict``."""
    return estimator.__bmm_model__(params or {})
