"""Invert the transform M(t) = prod (1 - t * gap) ** -shape by quadrature along a contour.

M generates the moments of S = sum(gap * Gamma(shape)). docs/method.md derives the integrals.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._parallel import batches
from ._parameters import Floats

# Doubling the step may change an integral this much. The error at the step itself is near the
# square of that change, since the trapezoid rule converges exponentially.
_MASS_TOLERANCE = 1e-8
_DENSITY_TOLERANCE = 1e-6
_NEGLIGIBLE = 1e-11
_BEND = np.pi / 8
# (bend towards the side where M decays, divisor of the step), tried in turn.
_ATTEMPTS = ((0, 1), (1, 2), (1, 4), (-1, 4), (0, 4), (1, 16), (0, 16), (0, 128))
_TERMS_PER_BATCH = 2**15


@dataclass(frozen=True)
class Transform:
    """One M per row, re-centred on the point ``crossing`` where the contour meets the real axis."""

    gaps: Floats
    shapes: Floats
    crossing: Floats
    total_shape: float

    def __getitem__(self, rows: slice | NDArray) -> "Transform":
        return Transform(self.gaps[rows], self.shapes[rows], self.crossing[rows], self.total_shape)

    def at(self, offsets: NDArray[np.complex128]) -> tuple[Floats, Floats, NDArray[np.complex128]]:
        """Give log |M|, arg M and the density's factor, sum(shape / (1 - t * gap))."""
        sums = np.empty((4, *offsets.shape, 1))
        bent = offsets.real.any()
        shapes = self.shapes[:, :, None]
        # By parts, the factor may be the constant total - 1, where M falls fast enough.
        by_parts = self.total_shape > 8
        if by_parts:
            sums[2], sums[3] = self.total_shape - 1, 0
        else:
            pulls = shapes * (1 + self.crossing[:, None] * self.gaps)[:, :, None]
        for rows in batches(len(offsets), _TERMS_PER_BATCH // (offsets[0].size * shapes[0].size)):
            imaginary = np.einsum("rk,rn->rkn", offsets.imag[rows], self.gaps[rows])
            excess = np.square(imaginary)  # |1 - t * gap| ** 2 - 1, kept apart for log1p
            if bent:
                shift = np.einsum("rk,rn->rkn", offsets.real[rows], self.gaps[rows])
                excess += shift * (shift - 2)
                real = np.subtract(1, shift, out=shift)
                scratch = np.arctan2(imaginary, real)
            else:
                scratch = np.arctan(imaginary)
            sums[0, rows] = scratch @ shapes[rows]
            sums[1, rows] = np.log1p(excess, out=scratch) @ shapes[rows]
            if by_parts:
                continue
            excess += 1
            inverse = np.divide(1, excess, out=excess)
            sums[2, rows] = (inverse * real if bent else inverse) @ pulls[rows]
            sums[3, rows] = np.multiply(inverse, imaginary, out=scratch) @ pulls[rows]
        phase, log_squared_size, factor_real, factor_imaginary = sums[..., 0]
        return -log_squared_size / 2, phase, factor_real + 1j * factor_imaginary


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
            mass[todo], density[todo], phase, converged = _trapezoid(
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


def _trapezoid(
    transform: Transform, step: float, bends: Floats
) -> tuple[Floats, Floats, Floats, NDArray[np.bool_]]:
    """Sum along t = crossing + radius * (sin(bend) (cosh x - 1) + i cos(bend) sinh x), x >= 0."""
    sizes, shapes, crossing = np.abs(transform.gaps), transform.shapes, transform.crossing
    deviation = np.sqrt((shapes * sizes * sizes).sum(axis=1))
    radius = np.minimum(1 / sizes.max(axis=1), 3 / deviation)
    radius = np.where(crossing == 0, radius, np.minimum(radius, np.abs(crossing)))
    power = np.where(sizes > 0, shapes, 0).sum(axis=1)
    has_density = (power > 2) | (sizes > 0).all(axis=1)
    # Past x = knee, M only falls as exp(-power * x), so the nodes spread out exponentially.
    knee = 2 + np.log(2 / (radius * np.where(sizes > 0, sizes, np.inf).min(axis=1)))
    # A larger total shape makes F steeper, so a quantile bears a larger error in it.
    negligible = _NEGLIGIBLE * np.clip(transform.total_shape, 1, 100)

    sums = np.zeros((3, 2, len(bends)))  # (all nodes, even nodes, magnitudes), (mass, density)
    last_phase, factor_at_start = np.zeros((2, len(bends)))
    live, first = np.arange(len(bends)), 0
    while live.size:
        nodes = np.arange(first, first + (min(64, first // 8 * 2) or 16))
        # The integrand is even, so a tiny argument gives its limit at the pole t = 0.
        argument = np.maximum(nodes * step, 1e-9)
        grow, shrink = (np.exp(sign * argument - knee[live, None]) for sign in (1, -1))
        unbounded = argument + (grow - shrink)
        x = np.minimum(unbounded, knee[live, None] + 34)
        sin, cos = (radius[live, None] * f(bends[live, None]) for f in (np.sin, np.cos))
        offsets = 2 * sin * np.sinh(x / 2) ** 2 + 1j * cos * np.sinh(x)
        tangents = sin * np.sinh(x) + 1j * cos * np.cosh(x)

        log_size, phase, factor = transform[live].at(offsets)
        values = np.exp(log_size - power[live, None] * (unbounded - x) + 1j * phase)
        factor[~has_density[live]] = 0
        if first == 0:
            factor_at_start = np.maximum(np.abs(factor[:, 0]), 1e-300) * radius
        reach = np.abs(values) * (1 + np.abs(factor * offsets) / factor_at_start[live, None])
        # M only shrinks straight upwards, so the contour may end wherever M is negligible.
        counted = ~np.logical_or.accumulate(reach <= negligible, axis=1)

        values *= tangents * (1 + grow + shrink) * np.where(nodes == 0, 0.5, 1.0)
        terms = np.stack([values / (crossing[live, None] + offsets), values * factor]).imag
        terms = np.where(counted, terms, 0.0) * (step / np.pi)
        sums[:, :, live] += [terms.sum(2), 2 * terms[..., ::2].sum(2), np.abs(terms).sum(2)]
        last_phase[live] = phase[np.arange(live.size), counted.sum(axis=1) - 1]
        live, first = live[counted[:, -1] & np.isfinite(reach[:, -1])], nodes[-1] + 1

    (mass, density), (mass_change, density_change) = sums[0], np.abs(sums[0] - sums[1])
    mass_scale = np.maximum(np.abs(mass), np.where(crossing == 0, np.minimum(power, 1), 0))
    converged = (
        np.isfinite(sums).all(axis=(0, 1))
        & (mass_change <= _MASS_TOLERANCE * np.minimum(mass_scale, 1) + 1e-15)
        & (density_change <= _DENSITY_TOLERANCE * sums[2, 1])
    )
    return mass, np.where(has_density, density, np.nan), last_phase, converged
