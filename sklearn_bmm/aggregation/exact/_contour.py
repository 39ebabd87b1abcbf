"""Invert the transform by quadrature along a contour; docs/method.md derives the integrals."""

import numpy as np

from ..._utils import Floats
from ._transform import Transform
from ._trapezoid import trapezoid

_BEND = np.pi / 8  # half the angle at which a nearly normal M would stop decaying along the contour
# (bend towards the side where M decays, divisor of the step), tried in turn.
_ATTEMPTS = ((0, 1), (1, 2), (1, 4), (-1, 4), (0, 4), (1, 16), (0, 16), (0, 128))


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
