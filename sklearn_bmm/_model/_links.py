"""The scales on which effects add up, each with its usual likelihood, as in a GLM.

A *sum* is on that scale, and a *mean* on the target's. With these links the gradient of a row's
loss in its sum is the mean less the target.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._utils import Floats
from ._mixture import softmax
from ._trend import clipped

_LARGEST_LOG_ODDS = 30  # beyond which a probability rounds to 1
_LARGEST_LOG = 700  # whose exponential is finite, and its inverse above 0


class Link(ABC):
    @abstractmethod
    def means(self, sums: Floats) -> Floats:
        """Return the expected targets."""

    @abstractmethod
    def sum_for(self, mean: float) -> float:
        """Undo ``means``."""

    @abstractmethod
    def curvatures(self, means: Floats) -> Floats:
        """Return the second derivative of each row's loss."""

    @abstractmethod
    def losses(self, y: Floats, sums: Floats) -> Floats:
        """Return half of each row's deviance, but for a term that has no sum in it."""

    @abstractmethod
    def predictions(self, sums: Any, limits: Floats) -> Any:
        """Take (rows, 1, 1) in an array or a tensor, and the targets' range as (2, 1)."""

    def in_rows(self, y: Floats, weights: Floats) -> Floats:
        """Scale the weights so that penalties mean the same for any unit of weight or target."""
        return weights / weights[weights > 0].mean()


class Identity(Link):
    def means(self, sums: Floats) -> Floats:
        return sums

    def sum_for(self, mean: float) -> float:
        return mean

    def curvatures(self, means: Floats) -> Floats:
        return np.ones_like(means)

    def losses(self, y: Floats, sums: Floats) -> Floats:
        return np.square(y - sums) / 2

    def predictions(self, sums: Any, limits: Floats) -> Any:
        return clipped(sums, limits)


class Log(Link):
    def means(self, sums: Floats) -> Floats:
        return np.exp(np.clip(sums, -_LARGEST_LOG, _LARGEST_LOG))

    def sum_for(self, mean: float) -> float:
        return float(np.log(mean))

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


class Logit(Link):
    def means(self, sums: Floats) -> Floats:
        return expit(np.clip(sums, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))

    def sum_for(self, mean: float) -> float:
        return float(np.clip(logit(mean), -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))

    def curvatures(self, means: Floats) -> Floats:
        return means * (1 - means)

    def losses(self, y: Floats, sums: Floats) -> Floats:
        return np.logaddexp(0, sums) - y * sums

    def predictions(self, sums: Any, limits: Floats) -> Any:
        return softmax(sums * np.array([[0.0], [1.0]]))


LINKS: dict[str, Link] = {"identity": Identity(), "log": Log(), "logit": Logit()}
