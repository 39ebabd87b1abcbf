"""The scales on which effects add up, each with its usual likelihood, as in a GLM.

A *sum* is on that scale, and a *mean* on the target's. With these links the gradient of a row's
loss in its sum is the mean less the target.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._utils import Floats, binary_unit
from ._trend import clipped

_LARGEST_LOG_ODDS = 30  # beyond which a probability rounds to 1
_LARGEST_LOG = 700  # whose exponential is finite, and its inverse above 0


def softmax(logits: Any) -> Any:
    """Do so along the classes of (rows, classes, 1), in an array or in the tensor of a graph."""
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


class Link(ABC):
    @abstractmethod
    def means(self, sums: Floats) -> Floats:
        """Return the expected targets."""

    @abstractmethod
    def sums_for(self, means: Floats) -> Floats:
        """Undo ``means``."""

    @abstractmethod
    def curvatures(self, means: Floats) -> Floats:
        """Return the second derivative of each row's loss."""

    @abstractmethod
    def losses(self, y: Floats, sums: Floats) -> Floats:
        """Return half of each row's deviance, but for a term that has no sum in it."""

    @abstractmethod
    def predictions(self, sums: Any, limits: Floats) -> Any:
        """Take (rows, sums, 1) in an array or a tensor, and the targets' range as (2, sums)."""

    def in_rows(self, y: Floats, weights: Floats) -> Floats:
        """Scale the weights so that penalties mean the same for any unit of weight or target."""
        return weights / weights[weights > 0].mean()

    def losses_and_means(self, y: Floats, sums: Floats) -> tuple[Floats, Floats]:
        return self.losses(y, sums), self.means(sums)

    def unit_of(self, y: Floats, weights: Floats) -> float:
        """Return what the targets are divided by, so that a loss has about the size of a count."""
        return 1.0

    def in_unit(self, sums: Any, unit: float) -> Any:
        """Turn the sums for targets that were divided by the unit into those for the targets."""
        return sums


class Identity(Link):
    def means(self, sums: Floats) -> Floats:
        return sums

    def sums_for(self, means: Floats) -> Floats:
        return means

    def curvatures(self, means: Floats) -> Floats:
        return np.ones_like(means)

    def losses(self, y: Floats, sums: Floats) -> Floats:
        return np.square(y - sums) / 2

    def predictions(self, sums: Any, limits: Floats) -> Any:
        return clipped(sums, limits)

    def unit_of(self, y: Floats, weights: Floats) -> float:
        size = binary_unit(np.abs(y).max())  # keeps the squares from overflowing
        return float(size * np.std(y / size)) or 1.0

    def in_unit(self, sums: Any, unit: float) -> Any:
        return sums * unit


class Log(Link):
    def means(self, sums: Floats) -> Floats:
        return np.exp(np.clip(sums, -_LARGEST_LOG, _LARGEST_LOG))

    def sums_for(self, means: Floats) -> Floats:
        return np.log(np.maximum(means, 1e-300))

    def curvatures(self, means: Floats) -> Floats:
        return means

    def losses(self, y: Floats, sums: Floats) -> Floats:
        return self.means(sums) - y * sums

    def predictions(self, sums: Any, limits: Floats) -> Any:
        return clipped(np.exp(np.maximum(sums, -1.0 * _LARGEST_LOG)), limits)

    def in_rows(self, y: Floats, weights: Floats) -> Floats:
        """The total becomes the number of equal events that would be as informative."""
        shares = weights * y / (weights @ y)
        return weights / (weights @ y) / np.square(shares).sum()

    def unit_of(self, y: Floats, weights: Floats) -> float:
        return float(np.sum(y @ weights) / weights.sum()) or 1.0

    def in_unit(self, sums: Any, unit: float) -> Any:
        return sums + np.log(unit)


class Logit(Link):
    def means(self, sums: Floats) -> Floats:
        return expit(np.clip(sums, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))

    def sums_for(self, means: Floats) -> Floats:
        return np.clip(logit(means), -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)

    def curvatures(self, means: Floats) -> Floats:
        return means * (1 - means)

    def losses(self, y: Floats, sums: Floats) -> Floats:
        return np.logaddexp(0, sums) - y * sums

    def predictions(self, sums: Any, limits: Floats) -> Any:
        return softmax(sums * np.array([[0.0], [1.0]]))


class Softmax(Link):
    """For a sum by class. Arrays are (n_classes, n_rows), which NumPy sums fastest."""

    def means(self, sums: Floats) -> Floats:
        return softmax(sums.T).T

    def sums_for(self, means: Floats) -> Floats:
        # In float32, since the exponentials of many classes take most of a fit.
        return np.log(np.maximum(means, np.exp(-_LARGEST_LOG_ODDS))).astype(np.float32)

    def curvatures(self, means: Floats) -> Floats:
        return means * (1 - means)

    def losses(self, y: Floats, sums: Floats) -> Floats:
        return self.losses_and_means(y, sums)[0]

    def losses_and_means(self, y: Floats, sums: Floats) -> tuple[Floats, Floats]:
        sums = sums - sums.max(axis=0)
        odds = np.exp(sums)
        totals = odds.sum(axis=0)
        return np.log(totals) - (sums * y).sum(axis=0), odds / totals

    def predictions(self, sums: Any, limits: Floats) -> Any:
        return softmax(sums)


LINKS: dict[str, Link] = {
    "identity": Identity(),
    "log": Log(),
    "logit": Logit(),
    "softmax": Softmax(),
}
