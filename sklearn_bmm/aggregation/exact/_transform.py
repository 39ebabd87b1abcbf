"""M(t) = prod (1 - t * gap) ** -shape, which generates the moments of sum(gap * Gamma(shape))."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats, batches

_TERMS_PER_BATCH = 2**15  # 256 KiB for each temporary array, which stays in the processor's cache


@dataclass(frozen=True)
class Transform:
    """One M per row, re-centred on the point ``crossing`` where the contour meets the real axis.

    ``gaps`` and ``shapes`` have shape (n_rows, n_values), and ``crossing`` (n_rows,).
    """

    gaps: Floats
    shapes: Floats
    crossing: Floats
    total_shape: float

    def __getitem__(self, rows: slice | NDArray) -> "Transform":
        return Transform(self.gaps[rows], self.shapes[rows], self.crossing[rows], self.total_shape)

    def at(self, offsets: NDArray[np.complex128]) -> tuple[Floats, Floats, NDArray[np.complex128]]:
        """Return log |M|, arg M and the density's factor, sum(shape / (1 - t * gap)).

        All have the shape of ``offsets``, t less the crossing: (n_rows, n_nodes).
        """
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
