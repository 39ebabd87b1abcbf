"""The steps around a model: its encoder, and the factors on its total or on its classes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._encoding import TableEncoder, for_new_rows, is_compact, portable_state
from .._storage import record
from .._utils import Floats
from ._model import Model, Table, Wrapper
from ._trend import clipped


@record("rescaling")
class Rescaling(NamedTuple):
    """A last shift and factor for each output, which make a weighted total come out right."""

    shifts: Floats
    factors: Floats
    limits: Floats  # (2, outputs)

    def of(self, values: Any) -> Any:
        """Take and return (rows, outputs, k)."""
        return clipped(values * self.factors[:, None] + self.shifts[:, None], self.limits)


@record("class factors")
class ClassFactors(NamedTuple):
    """Each class's probability is multiplied by its factor, and all are scaled to sum to 1."""

    factors: Floats

    def of(self, probabilities: Any) -> Any:
        """Take and return (rows, classes, k)."""
        if not self.factors.all():  # for a row whose only possible classes weigh nothing
            probabilities = np.maximum(probabilities, 1e-200)
        products = probabilities * (self.factors / self.factors.max())[:, None]
        return products / products.sum(axis=1, keepdims=True)


@record("rescaled")
@dataclass(frozen=True)
class Rescaled(Wrapper):
    """Quantiles are calibrated on the targets themselves, so only the prediction is rescaled."""

    rescaling: Rescaling | ClassFactors

    def predict(self, table: Table) -> Any:
        return self.rescaling.of(self.model.predict(table))


def rescaled(model: Model, rescaling: Rescaling | ClassFactors | None) -> Model:
    return model if rescaling is None else Rescaled(model, rescaling)


@record("encoded")
@dataclass(frozen=True)
class Encoded(Wrapper):
    """It is always the outermost part. Its table is a ``NewTable``: see ``behind_encoders``."""

    encoder: TableEncoder

    def as_fields(self) -> dict[str, Any]:
        encoder = portable_state(self.encoder) if is_compact(self.encoder) else self.encoder
        return {"model": self.model, "encoder": encoder}

    @classmethod
    def from_fields(cls, model: Model, encoder: Any) -> "Encoded":
        if isinstance(encoder, dict):
            state, encoder = encoder, TableEncoder()
            encoder.__setstate__(state)
        return cls(model, encoder)

    def predict(self, table: Any) -> Any:
        return self.model.predict(table.encoded(self.encoder))

    def quantiles(self, table: Any, levels: Floats) -> Any:
        return self.model.quantiles(table.encoded(self.encoder), levels)

    def std(self, table: Any) -> Floats:
        return self.model.std(table.encoded(self.encoder))

    def warn_about(self, table: Any) -> None:
        self.model.warn_about(table.encoded(self.encoder))

    def behind_encoders(self) -> tuple[list, Model]:
        return [self.encoder], self.model

    def for_new_rows(self, only_predicts: bool = False) -> "Encoded":
        return Encoded(self.model.for_new_rows(only_predicts), for_new_rows(self.encoder))
