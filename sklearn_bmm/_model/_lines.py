"""A generalised linear model on linear splines, as a part of a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._utils import Floats, count_rows, take_rows
from ._links import LINKS
from ._model import Model, Table
from ._trend import Trend


@record("lines")
@dataclass(frozen=True)
class Lines(Model):
    """The lines of ``trend`` add up on the scale of the ``link``.

    ``by_fold`` has the same lines as fitted without each fold of the training rows.
    """

    trend: Trend
    link: str
    by_fold: list[Trend]
    fold_of_row: NDArray | None

    def predict(self, table: Table) -> Any:
        return self.predictions(table.sum_of_lines(self))

    def predictions(self, sums: Any) -> Any:
        return LINKS[self.link].predictions(sums, self.trend.limits)

    def held_out_sums(self, X: Any) -> Floats:
        """Add the lines up for a checked table of the training rows, each without its own fold."""
        sums = np.full((count_rows(X), len(self.trend.forms), 1), np.nan)
        for fold, trend in enumerate(self.by_fold):
            if len(rows := np.flatnonzero(self.fold_of_row == fold)):
                sums[rows, :, 0] = trend.at(take_rows(X, rows))
        return sums

    def for_new_rows(self, only_predicts: bool = False) -> "Lines":
        return replace(self, by_fold=[], fold_of_row=None)
