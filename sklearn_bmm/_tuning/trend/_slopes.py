"""The slopes of a trend's terms, in the additive form and in the proportional one.

Both regress what the trees miss on the gaps of the terms (see ``_design.py``). To keep wrong
targets out of the slopes, each target is first *pulled* to within a cut of its ``centre``, a
prediction that it had no part in. ``y`` and ``centres`` have shape (n_training_rows, n_outputs).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._folds import effective_rows
from ..._utils import Floats, binary_unit
from ._basis import Basis
from ._design import HeldOutSmoother
from ._ridge import Design, Ridge, RidgeFit

# The cut is twice the 90th percentile of the absolute errors. That is 3.3 standard deviations of
# normal noise, and up to a tenth of the targets can be wrong without moving it.
_CUT = 2
_CUT_QUANTILE = 0.9


class _Prior(NamedTuple):
    segment: float  # the expected size of a spline segment, beside that of a straight line
    power: float  # a feature's slopes are expected to grow as this power of its importance


# Nearly straight lines for every feature, and curves for the important ones. Found by trial on the
# sets of benchmarks/accuracy.py, as was the tempering that keeps their average from jumping.
_PRIORS = (_Prior(segment=0.1, power=0), _Prior(segment=0.5, power=0.5))
_TEMPERING = 0.25

# The proportional form, found by trial on the non-negative targets of the same benchmark.
_N_STEPS = 2  # each costs a design
_LONGEST_STEP = 3.0  # in the exponent g, so a factor of 20
_LONGEST_SHIFT = 2.0  # in g, for leaving one row out: the linear formula fails beyond that
# A row's variance is taken to grow as (size + floor) ** power: between a count's and a price's.
_VARIANCE_POWER = 1.5
_SIZE_FLOOR = 0.1
_LARGEST_EXPONENT = 150.0  # so that the square of exp(g) cannot overflow


class Slopes(NamedTuple):
    """A fitted trend.

    ``slopes`` has shape (n_terms, n_outputs). ``fitted`` and ``left_out`` are the gap of the whole
    trend at each held-out row, of shape (n_rows, n_outputs): as fitted, and without its target.
    ``by_block`` is as in ``RidgeFit``, with a last axis of outputs.
    """

    slopes: Floats
    fitted: Floats
    left_out: Floats
    by_block: Floats


def additive_slopes(basis: Basis, smoother: HeldOutSmoother, y: Floats, centres: Floats) -> Slopes:
    """Fit y = g + S (y - g), which is linear in the slopes. All outputs share one design."""
    rows = smoother.rows
    errors = y - centres
    pulled = centres + _within_cut(errors, errors[rows])
    design, spreads = smoother.design(basis)
    ridges = _ridges(design, basis, spreads)
    neighbours = smoother.means(pulled)
    raw_gaps = y[rows] - neighbours
    pulled_gaps = pulled[rows] - neighbours
    fits = [
        _robust_fit(ridges, raw_gaps[:, output], pulled_gaps[:, output], design.shares)
        for output in range(y.shape[1])
    ]
    slopes = np.transpose([fit.slopes for fit in fits])
    left_out = np.transpose([fit.left_out for fit in fits])
    by_block = np.stack([fit.by_block for fit in fits], axis=-1)
    return Slopes(slopes, design.gaps @ slopes, left_out, by_block)


def proportional_slopes(
    basis: Basis, smoother: HeldOutSmoother, y: Floats, centres: Floats
) -> Slopes:
    """Fit y = G · S (y / G), with G = exp(g). Each output needs designs of its own."""
    fits = [_gauss_newton(basis, smoother, y[:, k], centres[:, k]) for k in range(y.shape[1])]
    return Slopes(*(np.stack(by_output, axis=-1) for by_output in zip(*fits, strict=True)))


def _gauss_newton(basis: Basis, smoother: HeldOutSmoother, y: Floats, centres: Floats) -> Slopes:
    """Fit one output from g = 0. Each step regresses the errors on the prediction's derivatives."""
    rows = smoother.rows
    mean_size = smoother.shares @ np.maximum(centres[rows], 0) or 1.0
    # Multiplying a row by this gives all rows about the same variance.
    root_weights = (np.maximum(centres, 0) / mean_size + _SIZE_FLOOR) ** (-_VARIANCE_POWER / 2)
    errors = root_weights * (y - centres)
    pulled = centres + _within_cut(errors, errors[rows]) / root_weights

    slopes = np.zeros(len(basis))
    for _ in range(_N_STEPS):
        step, sizes = _next_step(basis, smoother, slopes, y, pulled, root_weights)
        slopes = step.slopes

    # Every term lies between 0 and 1, so the sum of the slopes' sizes bounds g.
    shrinkage = _LARGEST_EXPONENT / max(np.abs(slopes).sum(), _LARGEST_EXPONENT)
    fitted = shrinkage * step.fitted / sizes
    shifts = np.clip(shrinkage * step.left_out / sizes - fitted, -_LONGEST_SHIFT, _LONGEST_SHIFT)
    return Slopes(shrinkage * slopes, fitted, fitted + shifts, shrinkage * step.by_block)


def _next_step(
    basis: Basis,
    smoother: HeldOutSmoother,
    slopes: Floats,
    y: Floats,
    pulled: Floats,
    root_weights: Floats,
) -> tuple[Slopes, Floats]:
    """Improve the ``slopes``, of shape (n_terms,). The other arrays are by training row.

    The gaps of the result are weighted targets. Dividing them by the sizes, which come with it,
    turns them into changes of g.
    """
    rows = smoother.rows
    weights = root_weights[rows]

    # 1. Predict G · S v, where v = y / G are the masses that the trees average.
    in_bag, factors = np.exp(np.clip(basis.sums(slopes), -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    masses = np.maximum(pulled, 0) / in_bag
    predictions = factors[rows] * smoother.means(masses[:, None])[:, 0]
    sizes = np.maximum(weights * predictions, 1e-300)

    # 2. Regress the errors on the derivatives, which for a term t are G · (t · S v - S (t · v)).
    # With the present trend added back, the ridge shrinks the slopes and not just the step.
    design, spreads = smoother.design(basis, masses, root_weights * factors)
    present = design.gaps @ slopes
    raw_gaps = weights * (y[rows] - predictions) + present
    pulled_gaps = weights * (pulled[rows] - predictions) + present
    fit = _robust_fit(_ridges(design, basis, spreads), raw_gaps, pulled_gaps, design.shares)

    # 3. Go a share of the way. Among many zeros and a few huge counts, all of it can overshoot.
    step = fit.slopes - slopes
    length = np.quantile(np.abs(design.gaps @ step) / sizes, 0.99)
    share = _LONGEST_STEP / max(length, _LONGEST_STEP)
    by_block = slopes + share * (fit.by_block - slopes)
    slopes = slopes + share * step
    left_out = share * fit.left_out + (1 - share) * present
    return Slopes(slopes, design.gaps @ slopes, left_out, by_block), sizes


def _within_cut(errors: Floats, reference: Floats) -> Floats:
    """Clip the errors at the cut that the ``reference`` errors set, for each output."""
    cut = _CUT * np.quantile(np.abs(reference), _CUT_QUANTILE, axis=0)
    return np.clip(errors, -cut, cut)


def _ridges(design: Design, basis: Basis, spreads: Floats) -> list[Ridge]:
    """Return a solver for each prior. ``spreads`` are the terms' standard deviations."""
    importances = basis.importances[basis.owners]
    ridges = []
    for prior in _PRIORS:
        sizes = np.where(basis.is_segment, prior.segment, 1) * importances**prior.power
        ridges.append(Ridge(design, sizes / spreads))
    return ridges


def _robust_fit(ridges: list[Ridge], raw: Floats, pulled: Floats, shares: Floats) -> RidgeFit:
    """Fit one output's ``pulled`` gaps, of shape (n_rows,), then pull the ``raw`` ones and refit.

    The first pull is towards the trees' prediction, and flattens a steep trend. The second is
    towards the first fit. The slopes are zero if the result is no better than no trend.
    """
    unit = binary_unit(np.abs(pulled).max())  # keeps the squares from overflowing
    first = _average_of_priors(ridges, pulled / unit, shares).left_out
    errors = raw / unit - first
    pulled_again = first + _within_cut(errors, errors)
    fit = _average_of_priors(ridges, pulled_again, shares)
    helps = fit.loss < shares @ np.square(pulled_again)
    factor = unit if helps else 0.0
    return RidgeFit(factor * fit.slopes, factor * fit.left_out, fit.loss, factor * fit.by_block)


def _average_of_priors(ridges: list[Ridge], gaps: Floats, shares: Floats) -> RidgeFit:
    """Weight each prior's best fit by its normal likelihood on left-out rows, tempered."""
    fits = [ridge.best(gaps) for ridge in ridges]
    losses = np.maximum([fit.loss for fit in fits], 1e-300)
    weights = softmax(-_TEMPERING * effective_rows(shares) * np.log(losses))
    return RidgeFit(
        slopes=weights @ np.array([fit.slopes for fit in fits]),
        left_out=weights @ np.array([fit.left_out for fit in fits]),
        loss=losses.min(),
        by_block=np.tensordot(weights, [fit.by_block for fit in fits], 1),
    )
