"""Replace a long vector of gaps by a short weighted one with the same Fourier transform."""

import numpy as np

from ..._utils import Floats

# The error of a bin is of the fourth order in its relative width: about 1e-11 here.
_BIN_WIDTH = 0.01


def condense(gaps: Floats) -> tuple[Floats, Floats]:
    """Give (points, counts): two points with the first three moments of each narrow bin of gaps.

    The transform sums log(1 - t * gap), which is smooth on the scale of the gap itself at any t.
    """
    signs = np.sign(gaps)
    bins = np.floor(np.log(np.abs(gaps), where=signs != 0, out=np.zeros_like(gaps)) / _BIN_WIDTH)
    starts = np.flatnonzero(np.r_[True, (bins[1:] != bins[:-1]) | (signs[1:] != signs[:-1])])
    counts = np.diff(starts, append=len(gaps))

    def bin_means(values: Floats) -> Floats:
        return np.add.reduceat(values, starts) / counts

    means = bin_means(gaps)
    units = np.where(means == 0, 1.0, np.abs(means))
    deviations = (gaps - np.repeat(means, counts)) / np.repeat(units, counts)
    squares = deviations * deviations
    variance = bin_means(squares)
    spread = np.sqrt(variance)
    half_skew = bin_means(squares * deviations) / np.maximum(2 * variance * spread, 1e-300)
    root = np.sqrt(1 + half_skew**2)
    side = np.array([[-1.0], [1.0]])
    points = means + units * spread * (half_skew + side * root)
    return points.ravel(), (counts * (1 - side * half_skew / root) / 2).ravel()
