"""The two ways in which the predictions of several parts become one."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._storage import record
from .._utils import Floats
from ._links import softmax
from ._model import Model, Table


@dataclass(frozen=True)
class Mixture(Model):
    """Its ``models`` have a weight each."""

    models: list[Model]
    weights: Floats

    def predict(self, table: Table) -> Any:
        return self.of([part.predict(table) for part in self.models])

    @abstractmethod
    def of(self, predictions: list) -> Any:
        """Each of them, and the result, is (rows, outputs, 1) in an array or a tensor."""

    def calibrated_as(self) -> None:
        """A part's quantiles are not the mixture's."""

    def for_new_rows(self, only_predicts: bool = False) -> Model:
        return super().for_new_rows(only_predicts=True)


@record("weighted mean")
@dataclass(frozen=True)
class WeightedMean(Mixture):
    def of(self, predictions: list) -> Any:
        pairs = zip(self.weights.tolist(), predictions, strict=True)
        return sum((weight * own for weight, own in pairs), start=0.0)


@record("log pool")
@dataclass(frozen=True)
class LogPool(Mixture):
    """The softmax of ``intercepts`` plus a weighted sum of log(p + ``floors``), both by class."""

    intercepts: Floats
    floors: Floats

    def of(self, predictions: list) -> Any:
        logits = self.intercepts[:, None]
        for weight, own in zip(self.weights.tolist(), predictions, strict=True):
            logits = logits + weight * np.log(own + self.floors[:, None])
        return softmax(logits)
