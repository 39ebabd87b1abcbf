"""The distribution of Y = sum(p * x) for p ~ Dirichlet(alpha): one point per sorted row x.

It inverts the transform by quadrature along a contour; docs/method.md derives the integrals.
"""

import numpy as np
from scipy.special import expit

from ..._utils import Floats, batches
from ._transform import Transform
from ._trapezoid import trapezoid

# A gap below this share of the largest one counts as a tie: its square would underflow.
RESOLUTION = 1e-130
_CONDENSE_ABOVE = 2_000  # values. Below that, the bins hold too few to save work
_ROWS_AT_ONCE = 1024  # bounds the arrays of shape (rows, nodes)

# The error of a bin is of the fourth order in its relative width: about 1e-11 here.
_BIN_WIDTH = 0.01

_BEND = np.pi / 8  # half the angle at which a nearly normal M would stop decaying along the contour
# (bend towards the side where M decays, divisor of the step), tried in turn.
_ATTEMPTS = ((0, 1), (1, 2), (1, 4), (-1, 4), (0, 4), (1, 16), (0, 16), (0, 128))


def _unit_gaps(rows: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return each value's distance from its row's point, scaled to at most 1, and that scale."""
    unit = np.maximum(rows[:, -1] - points, points - rows[:, 0])
    gaps = (rows - points[:, None]) / unit[:, None]
    gaps[np.abs(gaps) < RESOLUTION] = 0
    return gaps, unit


def _invert(gaps: Floats, alpha: float, crossing: Floats) -> tuple[Floats, Floats]:
    """Return ``invert`` for these gaps, on a contour that meets the real axis at ``crossing``."""
    n = gaps.shape[1]
    mass, density = np.empty((2, len(gaps)))
    for rows in batches(len(gaps), 1 if n > _CONDENSE_ABOVE else _ROWS_AT_ONCE):
        points = gaps[rows]
        counts = np.ones_like(gaps[rows])
        if n > _CONDENSE_ABOVE:
            points, counts = np.atleast_2d(*condense(points[0]))
        transform = Transform(points, alpha * counts, crossing[rows], alpha * n)
        mass[rows], density[rows] = invert(transform)
    return mass, density


def centred_cdf(rows: Floats, points: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Give F - 1/2 and the density. The half is never added, so a flat F keeps its digits."""
    gaps, unit = _unit_gaps(rows, points)
    mass, density = _invert(gaps, alpha, np.zeros(len(rows)))
    return -mass, density / unit


def tail_probabilities(rows: Floats, points: Floats, alpha: float) -> tuple[Floats, Floats, Floats]:
    """Give F, 1 - F and the density inside the range, with relative accuracy far into the tails."""
    gaps, unit = _unit_gaps(rows, points)
    upper = gaps.sum(axis=1) < 0
    gaps = np.where(upper[:, None], gaps, -gaps[:, ::-1])
    # A point on a value moves a hair towards the mean, where the density's integral converges.
    gaps[gaps == 0] = RESOLUTION
    crossing = _saddle_point(gaps, alpha)
    shifts = crossing[:, None] * gaps
    mass, density = _invert(gaps / (1 - shifts), alpha, crossing)
    height = np.exp(-alpha * np.log1p(-shifts).sum(axis=1))
    tail = np.clip(height * mass, 0, 1)
    density = np.maximum(height * density / unit, 0)
    return np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail), density


def densities(rows: Floats, points: Floats, alpha: float) -> Floats:
    """Give the density in the closed range, with its limit on the values themselves."""
    ties = (rows == points[:, None]).sum(axis=1)
    # Beside a value it goes as distance ** (power - 1), or as a logarithm if both sides have mass.
    power = alpha * (rows.shape[1] - ties)
    at_end = (points == rows[:, 0]) | (points == rows[:, -1])
    critical = np.abs(power - 1) < 1e-14
    density = tail_probabilities(rows, points, alpha)[2]
    density[at_end & (power > 1) & ~critical] = 0
    density[(ties > 0) & np.where(critical, ~at_end, power < 1)] = np.inf
    return density


def _saddle_point(gaps: Floats, alpha: float) -> Floats:
    """Find the t > 0 where M(t) / t is least: a contour through it has no cancellation."""
    # Bisection on the logit of t over its upper limit, 1 / the largest gap.
    logit = np.full(len(gaps), -16.0)
    for step in 16.0 / 2.0 ** np.arange(28):
        shifts = (expit(logit) / gaps[:, -1])[:, None] * gaps
        logit += np.where(alpha * (shifts / (1 - shifts)).sum(axis=1) < 1, step, -step)
    return expit(logit) / gaps[:, -1]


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


def invert(transform: Transform) -> tuple[Floats, Floats]:
    """Give the integrals of Im(M dt / t) / pi and of Im(M * factor dt) / pi: mass and density.

    The density is NaN where a gap is 0 and its integral would converge slowly or not at all.
    """
    mass, density, side = np.zeros((3, len(transform.gaps)))
    todo = np.arange(len(mass))
    # A small total shape cannot oscillate: it allows a longer step and needs no bend.
    step = 0.125 + 0.1 / (1 + transform.total_shape / 2)
    for attempt, (bend, divisor) in enumerate(_ATTEMPTS):
        with np.errstate(over="ignore", invalid="ignore"):  # a wrong bend just fails the check
            mass[todo], density[todo], phase, converged = trapezoid(
                transform[todo], step / divisor, bend * side[todo] * _BEND
            )
        if attempt == 0 and transform.total_shape > 4:
            side = -np.sign(phase)
        todo = todo[~converged]
        if not todo.size:
            return mass, density
    raise RuntimeError(
        f"The integral of method='exact' did not converge for {todo.size} sample(s). "
        "Use method='sample' for this input."
    )
