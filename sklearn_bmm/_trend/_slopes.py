"""The slopes of a trend's terms, in either form.

Both take the targets and robust ``centres`` of all training rows, as (rows, outputs).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._choice import effective_rows
from .._utils import Floats, binary_unit
from ._basis import Basis
from ._design import HeldOutSmoother
from ._ridge import Design, Ridge, RidgeFit

_CUT, _CUT_QUANTILE = 2, 0.9
# (size of a bend beside a line, power of the feature's importance): nearly straight lines for every
# feature, and curves for the important ones.
_PRIORS = ((0.1, 0), (0.5, 0.5))
_TEMPERING = 0.25
_STEPS = 2
_LONGEST_STEP = 3.0
_LARGEST_EXPONENT = 150.0  # so that the square of exp(g) cannot overflow
# A row's variance is taken to grow as (size + floor) ** power: between a count's and a price's.
_POWER, _FLOOR = 1.5, 0.1


class Slopes(NamedTuple):
    """With each held-out row's gap in the sum of lines: as fitted, and without its own target."""

    slopes: Floats
    fitted: Floats
    left_out: Floats


def additive_slopes(basis: Basis, smoother: HeldOutSmoother, y: Floats, centres: Floats) -> Slopes:
    """Regress the targets' gaps on those of the terms."""
    rows = smoother.rows
    # Each target is pulled to within a cut of its centre, to keep wrong ones out of the slopes.
    pulled = centres + _within_cut(y - centres, (y - centres)[rows])
    (design, spreads), smooth = smoother.design(basis), smoother.means(pulled)
    ridges = _ridges(design, basis, spreads)
    fits = [
        _robust_fit(ridges, raw, own, design.shares)
        for raw, own in zip((y[rows] - smooth).T, (pulled[rows] - smooth).T, strict=True)
    ]
    slopes, left_out, _ = map(np.transpose, zip(*fits, strict=True))
    return Slopes(slopes, design.gaps @ slopes, left_out)


def proportional_slopes(
    basis: Basis, smoother: HeldOutSmoother, y: Floats, centres: Floats
) -> Slopes:
    each = [_gauss_newton(basis, smoother, *own) for own in zip(y.T, centres.T, strict=True)]
    return Slopes(*map(np.column_stack, zip(*each, strict=True)))


def _gauss_newton(basis: Basis, smoother: HeldOutSmoother, y: Floats, centres: Floats) -> Slopes:
    """Fit y = G · S(y / G), with G = exp(g) and S the smoother, from g = 0.

    Its derivative in a term t is G · (t · Sv - S(t · v)), where v = y / G.
    """
    rows, slopes = smoother.rows, np.zeros(len(basis))
    typical = smoother.shares @ np.maximum(centres[rows], 0) or 1.0
    roots = (np.maximum(centres, 0) / typical + _FLOOR) ** (-_POWER / 2)
    errors = roots * (y - centres)
    pulled = centres + _within_cut(errors, errors[rows]) / roots
    for _ in range(_STEPS):
        scale = np.exp(basis.sums(slopes))
        masses = np.maximum(pulled, 0) / scale
        smooth = scale[rows] * smoother.means(masses[:, None])[:, 0]
        design, spreads = smoother.design(basis, masses, roots * scale)
        raw, own = (roots[rows] * (t[rows] - smooth) + design.gaps @ slopes for t in (y, pulled))
        fit = _robust_fit(_ridges(design, basis, spreads), raw, own, design.shares)
        # Among many zeros and a few huge counts, a full step can overshoot by orders of magnitude.
        sizes = np.maximum(roots[rows] * smooth, 1e-300)
        longest = np.quantile(np.abs(design.gaps @ (fit.slopes - slopes)) / sizes, 0.99)
        share = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        left_out = share * fit.left_out + (1 - share) * design.gaps @ slopes
        slopes = slopes + share * (fit.slopes - slopes)
        fitted = design.gaps @ slopes
        del design  # so that two designs are never held at once
    share = _LARGEST_EXPONENT / max(np.abs(slopes).sum(), _LARGEST_EXPONENT)
    slopes, fitted, left_out = share * slopes, share * fitted / sizes, share * left_out
    return Slopes(slopes, fitted, fitted + np.clip(left_out / sizes - fitted, -2, 2))


def _within_cut(errors: Floats, reference: Floats) -> Floats:
    cut = _CUT * np.quantile(np.abs(reference), _CUT_QUANTILE, axis=0)
    return np.clip(errors, -cut, cut)


def _ridges(design: Design, basis: Basis, spreads: Floats) -> list[Ridge]:
    importances = basis.importances[basis.owners]
    sizes = (np.where(basis.is_bend, bend, 1) * importances**power for bend, power in _PRIORS)
    return [Ridge(design, size / spreads) for size in sizes]


def _robust_fit(ridges: list[Ridge], raw: Floats, pulled: Floats, shares: Floats) -> RidgeFit:
    """Pull the raw residuals again, now towards the fit, so that a steep trend is not flattened."""
    unit = binary_unit(np.abs(pulled).max())
    raw, pulled = raw / unit, pulled / unit
    first = _blend([ridge.best(pulled) for ridge in ridges], shares).left_out
    pulled = first + _within_cut(raw - first, raw - first)
    fit = _blend([ridge.best(pulled) for ridge in ridges], shares)
    unit = unit if fit.loss < shares @ np.square(pulled) else 0 * unit
    return RidgeFit(unit * fit.slopes, unit * fit.left_out, fit.loss)


def _blend(fits: list[RidgeFit], shares: Floats) -> RidgeFit:
    """Average the priors' fits by their tempered likelihoods."""
    slopes, left_out, losses = map(np.array, zip(*fits, strict=True))
    losses = np.maximum(losses, 1e-300)
    weights = softmax(-_TEMPERING * effective_rows(shares) * np.log(losses))
    return RidgeFit(weights @ slopes, weights @ left_out, losses.min())
