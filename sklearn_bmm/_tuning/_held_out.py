"""The candidates' predictions for a sample of held-out rows: from one ensemble, or from folds."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .._members import Pooling
from .._utils import Floats
from ._part import Part
from ._training_set import TrainingSet
from ._trials import Trials


class HeldOut:
    """``rows`` numbers the training rows that are predicted; with repeated folds, one may recur."""

    def __init__(self, trials: Trials, data: TrainingSet, rows: NDArray, parts: list[Part]) -> None:
        self.trials, self.data, self.rows, self._parts = trials, data, rows, parts
        self.informative = np.concatenate([part.informative for part in parts])

    def prepare(self, poolings: Iterable[Pooling], alphas: Floats) -> None:
        for part in self._parts:
            part.prepare(poolings, alphas)

    def predictions(self, pooling: Pooling, alphas: Iterable[float]) -> Floats:
        """Give shape (alphas, rows, outputs)."""
        return np.concatenate([part.predictions(pooling, alphas) for part in self._parts], axis=1)

    def spread(self) -> Floats:
        return np.concatenate([part.spread() for part in self._parts])
