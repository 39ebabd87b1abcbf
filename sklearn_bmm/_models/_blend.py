"""A forest's class probabilities, mixed with those of an additive model and of its correction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._held_out import UnseenRows
from .._predictor import Additive, Mixture, corrected
from ._forest import Forest
from ._model import Model, Table


@dataclass(frozen=True)
class Blend(Model):
    """``correction``, if there is one, predicts the errors of ``additive``."""

    forest: Forest
    additive: Additive
    correction: Forest | None
    mixture: Mixture

    def predict(self, table: Table) -> Any:
        rows = table.rows_for(self.forest)
        is_held_out = isinstance(rows, UnseenRows)
        smooth = self.additive.held_out(rows.table) if is_held_out else self.additive.predict(rows)
        parts = [self.forest.predict(table), smooth]
        if self.correction:
            n_classes = len(self.mixture.floors)
            parts.append(corrected(smooth, self.correction.predict(table), n_classes))
        return self.mixture.of(parts)

    def for_new_rows(self) -> Model:
        additive = Additive(self.additive.trend, [], np.empty(0, dtype=np.uint8))
        return Model.for_new_rows(replace(self, additive=additive))
