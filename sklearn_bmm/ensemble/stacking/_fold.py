"""What a built-in part gets of one fold. It returns a model of arrays and public classes only."""

import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats


class OutOfTime(Exception):
    """The stack's ``time_limit`` has passed."""


class FoldRows(NamedTuple):
    """``targets`` is (n_rows, 1) and standardised, or (n_rows, n_classes) with a 1 in each row."""

    X: NDArray
    targets: Floats
    weights: Floats

    def take(self, rows: Any) -> "FoldRows":
        return FoldRows(self.X[rows], self.targets[rows], self.weights[rows])

    def loss(self, predictions: Floats, has_classes: bool) -> float:
        """Return the summed log loss, or squared error."""
        if has_classes:
            own = (predictions * self.targets).sum(axis=1)
            return float(-self.weights @ np.log(np.maximum(own, 1e-15)))
        return float(self.weights @ np.square(predictions - self.targets)[:, 0])


class Split(NamedTuple):
    """A part learns from ``train``, and may use ``test`` only to tell when to stop."""

    train: FoldRows
    test: FoldRows
    has_classes: bool
    seed: int
    deadline: float


def check_time(deadline: float) -> None:
    if time.time() > deadline:  # the wall clock, which other processes share
        raise OutOfTime
