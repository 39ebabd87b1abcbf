"""One ensemble as a model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from .._predictor import Predictor
from .._utils import Floats
from ._model import Model, Table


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

    def forests(self) -> Iterator["Forest"]:
        yield self

    def with_forests(self, change: Callable[["Forest"], "Forest"]) -> "Forest":
        return change(self)

    def for_new_rows(self) -> "Forest":
        return replace(self, record=None, trained_on=None)
