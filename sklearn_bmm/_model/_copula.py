"""Draw values for a row's unknown cells that fit its known ones, from a Gaussian copula.

The formulas also run on the tensors of an ONNX graph.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from .._storage import record
from .._utils import Floats
from ._filling import regressed
from ._lookups import place_among, read_at

N_DRAWS = 32
# The normal scores at which each feature's value is on record. A draw takes the nearest.
SCORES = np.linspace(-2.7, 2.7, 109)


@record("copula")
@dataclass(frozen=True)
class Copula:
    """The features' distributions, and the correlations of their normal scores.

    Attributes
    ----------
    values : ndarray of shape (n_features, n_scores)
        The quantiles at ``SCORES``. Each was a training value, so a code stays a valid code.
    precision : ndarray of shape (n_features, n_features)
        The inverse of the correlation matrix.
    noise : ndarray of shape (n_draws, n_features)
        Its covariance is that precision. It is fixed, so a row's draws are the same in any batch.
    """

    values: NDArray
    precision: Floats
    noise: Floats

    def draws(self, cells: Any, is_unknown: Any, most_free: int) -> Any:
        """Take (rows, 1, features), and return (rows, draws, features) with the known cells kept.

        ``most_free`` bounds the number of a row's cells that are unknown or NaN.
        """
        is_given = np.equal(cells, cells) & ~is_unknown
        given = np.where(is_given, normal_scores(self.values, cells), 0.0)
        scores = regressed(
            self.precision, given, np.where(is_given, 0.0, 1.0), most_free, self.noise
        )
        places = np.floor((scores - SCORES[0]) / (SCORES[1] - SCORES[0]) + 0.5)
        places = np.minimum(np.maximum(places, 0.0), len(SCORES) - 1.0)
        return np.where(is_unknown, read_at(self.values, places), cells)


def normal_scores(values: NDArray, cells: Any) -> Any:
    """Find each cell among its feature's ``values``. Equal ones share the middle of their ranks."""
    levels = ndtr(SCORES)
    middles = [
        levels[np.searchsorted(own, own)] + levels[np.searchsorted(own, own, "right") - 1]
        for own in values
    ]
    return read_at(ndtri(np.array(middles) / 2), place_among(values, cells))
