"""The trapezoid rule for the mass and the density along one contour.

The contour is t = crossing + radius * (sin(bend) (cosh x - 1) + i cos(bend) sinh x), for x >= 0.
Its nodes are equally spaced in u, where x = u + exp(u - knee) - exp(-u - knee).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats
from ._transform import Transform

# Doubling the step may change an integral this much. The error at the step itself is near the
# square of that change, since the trapezoid rule converges exponentially.
_MASS_TOLERANCE = 1e-8
_DENSITY_TOLERANCE = 1e-6
_NEGLIGIBLE = 1e-11  # of M's value at the crossing, and far below those tolerances
# This far past the knee, M is a pure power of t to rounding, and is extrapolated as one.
_ASYMPTOTIC_FROM = 34


def trapezoid(
    transform: Transform, step: float, bends: Floats
) -> tuple[Floats, Floats, Floats, NDArray[np.bool_]]:
    """Give each row's mass, density, phase of M where the contour ends, and convergence."""
    contours = _Contours.scaled_to(transform, bends)
    sums = np.zeros((3, 2, len(bends)))  # (all nodes, even nodes, magnitudes), (mass, density)
    last_phase, density_unit = np.zeros((2, len(bends)))
    live = np.arange(len(bends))
    first = 0
    while live.size:
        nodes = _next_nodes(first)
        integrand = contours.only(live).integrand(nodes * step)
        if first == 0:
            density_unit = np.maximum(np.abs(integrand.factor[:, 0]), 1e-300) * contours.radius
        counted, goes_on = integrand.until_negligible(density_unit[live], transform.total_shape)
        terms = np.where(counted, integrand.terms(nodes), 0.0) * (step / np.pi)
        sums[:, :, live] += [terms.sum(2), 2 * terms[..., ::2].sum(2), np.abs(terms).sum(2)]
        last_phase[live] = integrand.phase[np.arange(live.size), counted.sum(axis=1) - 1]
        live = live[goes_on]
        first = nodes[-1] + 1
    mass, density = sums[0]
    density = np.where(contours.has_density, density, np.nan)
    return mass, density, last_phase, _has_converged(sums, contours)


def _next_nodes(first: int) -> NDArray:
    """Take 16 nodes, and then a quarter as many again: an even number, and at most 64."""
    return np.arange(first, first + (min(64, first // 8 * 2) or 16))


@dataclass(frozen=True)
class _Integrand:
    """What the integrals need at a run of nodes, each of shape (rows, nodes)."""

    points: NDArray  # t
    offsets: NDArray  # t - crossing
    velocity: NDArray  # dt / du
    values: NDArray  # M(t)
    phase: Floats  # arg M(t), not wrapped
    factor: NDArray  # what multiplies M in the density

    def until_negligible(self, density_unit: Floats, total_shape: float) -> tuple[NDArray, NDArray]:
        """Tell which nodes count, and which rows need more of them."""
        # A larger total shape makes F steeper, so a quantile bears a larger error in it.
        negligible = _NEGLIGIBLE * np.clip(total_shape, 1, 100)
        reach = np.abs(self.values) * (
            1 + np.abs(self.factor * self.offsets) / density_unit[:, None]
        )
        # M only shrinks straight upwards, so the contour may end wherever M is negligible.
        counted = ~np.logical_or.accumulate(reach <= negligible, axis=1)
        return counted, counted[:, -1] & np.isfinite(reach[:, -1])

    def terms(self, nodes: NDArray) -> Floats:
        """Give Im(M dt / t) and Im(M * factor dt), with the rule's half weight on node 0."""
        weighted = self.values * (self.velocity * np.where(nodes == 0, 0.5, 1.0))
        return np.stack([weighted / self.points, weighted * self.factor]).imag


@dataclass(frozen=True)
class _Contours:
    """One contour for each row of a transform."""

    transform: Transform
    bend: Floats
    radius: Floats  # the distance over which M changes near the crossing
    knee: Floats  # past this x, M only falls as exp(-power * x), so the nodes spread out
    power: Floats
    has_density: NDArray[np.bool_]

    @classmethod
    def scaled_to(cls, transform: Transform, bend: Floats) -> "_Contours":
        """Fit each contour to the largest and the smallest of its row's gaps."""
        sizes = np.abs(transform.gaps)
        shapes = transform.shapes
        crossing = transform.crossing
        deviation = np.sqrt((shapes * sizes * sizes).sum(axis=1))
        radius = np.minimum(1 / sizes.max(axis=1), 3 / deviation)
        radius = np.where(crossing == 0, radius, np.minimum(radius, np.abs(crossing)))
        knee = 2 + np.log(2 / (radius * np.where(sizes > 0, sizes, np.inf).min(axis=1)))
        power = np.where(sizes > 0, shapes, 0).sum(axis=1)
        return cls(transform, bend, radius, knee, power, (power > 2) | (sizes > 0).all(axis=1))

    def only(self, rows: NDArray) -> "_Contours":
        return _Contours(**{name: field[rows] for name, field in vars(self).items()})

    def integrand(self, u: Floats) -> _Integrand:
        """Evaluate the contours and the transform at the nodes ``u``, of shape (n_nodes,)."""
        # The integrand is even, so a tiny argument gives its limit at the pole t = 0.
        u = np.maximum(u, 1e-9)
        knee = self.knee[:, None]
        grow = np.exp(u - knee)
        shrink = np.exp(-u - knee)
        unbounded = u + (grow - shrink)
        x = np.minimum(unbounded, knee + _ASYMPTOTIC_FROM)
        sin, cos = (self.radius[:, None] * f(self.bend[:, None]) for f in (np.sin, np.cos))
        offsets = 2 * sin * np.sinh(x / 2) ** 2 + 1j * cos * np.sinh(x)
        log_size, phase, factor = self.transform.at(offsets)
        factor[~self.has_density] = 0
        return _Integrand(
            points=self.transform.crossing[:, None] + offsets,
            offsets=offsets,
            velocity=(sin * np.sinh(x) + 1j * cos * np.cosh(x)) * (1 + grow + shrink),
            values=np.exp(log_size - self.power[:, None] * (unbounded - x) + 1j * phase),
            phase=phase,
            factor=factor,
        )


def _has_converged(sums: Floats, contours: _Contours) -> NDArray[np.bool_]:
    """Compare the rule on all nodes with the rule on every second one."""
    all_nodes, even_nodes, magnitudes = sums
    mass_change, density_change = np.abs(all_nodes - even_nodes)
    # Through the pole the mass is F - 1/2, which may be 0, so it needs a scale of its own.
    least_scale = np.where(contours.transform.crossing == 0, np.minimum(contours.power, 1), 0)
    mass_scale = np.minimum(np.maximum(np.abs(all_nodes[0]), least_scale), 1)
    return (
        np.isfinite(sums).all(axis=(0, 1))
        & (mass_change <= _MASS_TOLERANCE * mass_scale + 1e-15)
        & (density_change <= _DENSITY_TOLERANCE * magnitudes[1])
    )
