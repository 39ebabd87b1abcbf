"""Class probabilities from a line for each feature and class."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, count_rows, take_rows
from ._rows import Rows
from ._trend import Trend


def softmax(logits: Any) -> Any:
    """Do so along the classes of (rows, classes, 1), in an array or in the tensor of a graph."""
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Additive:
    """The lines of ``trend`` add up to each class's log odds.

    ``by_fold`` has the ``values`` and ``missing`` of the same lines, fitted without each fold of
    the training rows.
    """

    trend: Trend
    by_fold: list[dict[str, Floats]]
    fold_of_row: NDArray

    def predict(self, rows: Rows) -> Any:
        return softmax(rows.sum_of_lines(self.trend))

    def held_out(self, table: Any) -> Floats:
        """Do the same for a checked table of the training rows, each without its own fold."""
        logits = np.empty((count_rows(table), len(self.trend.forms), 1))
        for fold, lines in enumerate(self.by_fold):
            if len(rows := np.flatnonzero(self.fold_of_row == fold)):
                trend = replace(self.trend, values=lines["values"], missing=lines["missing"])
                logits[rows, :, 0] = trend.at(take_rows(table, rows))
        return softmax(logits)

    def as_state(self) -> dict[str, Any]:
        """Return arrays and built-in values only."""
        filling = self.trend.filling and dict(vars(self.trend.filling))
        return vars(self) | {"trend": self.trend.as_attribute(), "filling": filling}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Additive":
        trend = Trend.from_attributes(state["trend"], state["filling"])
        return cls(trend, state["by_fold"], state["fold_of_row"])
