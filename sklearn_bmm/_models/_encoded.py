"""A model of numbers, behind the encoder that makes them of a raw table."""

from dataclasses import dataclass
from typing import Any

from .._encoding import TableEncoder, for_new_rows
from .._utils import Floats
from ._model import Model


@dataclass(frozen=True)
class Encoded(Model):
    """It is always the outermost part. Its table is a ``NewTable``: see ``behind_encoders``."""

    encoder: TableEncoder
    model: Model

    def predict(self, table: Any) -> Any:
        return self.model.predict(table.encoded(self.encoder))

    def quantiles(self, table: Any, levels: Floats) -> Any:
        return self.model.quantiles(table.encoded(self.encoder, warns=True), levels)

    def std(self, table: Any) -> Floats:
        return self.model.std(table.encoded(self.encoder, warns=True))

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self.model.check_quantiles(levels, wanted, asked)

    def check_std(self) -> None:
        self.model.check_std()

    def behind_encoders(self) -> tuple[list, Model]:
        return [self.encoder], self.model

    def for_new_rows(self) -> "Encoded":
        return Encoded(for_new_rows(self.encoder), self.model.for_new_rows())
