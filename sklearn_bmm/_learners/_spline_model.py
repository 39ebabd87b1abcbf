"""Fit a generalised linear model on linear splines: a ridge on the terms of a ``Basis``.

Every term rises with its feature, so a line is monotonic if its terms' slopes have one sign. The
penalty is lowered for as long as the loss on the folds falls. Each fit starts from the last, in
coordinates in which the free terms are uncorrelated, so that L-BFGS-B needs about ten steps.

A model has one sum, or one for each of several classes. Targets and sums are (n_sums, n_rows).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

from .._folds import MANY_CLASSES, Splits
from .._model import ADDITIVE, Link, Trend
from .._tuning import Basis
from .._utils import Floats

# In rows' worth of curvature: from lines that are all but flat, to ones that fit without noise.
_PENALTIES = 1200 / 4.0 ** np.arange(9)
_PENALTY_OF_INTERCEPTS = 0.3  # keeps one finite in a fold that lacks a class, or has no event
_TOLERANCE = 1e-5  # of the loss, which is summed from float32
_MOST_STEPS = 60


class SplineRows(NamedTuple):
    """The rows of a basis: their ``numbers`` in the training set, ``y`` and ``weights``."""

    numbers: NDArray
    y: Floats
    weights: Floats


def fit_lines(
    basis: Basis | None,
    rows: SplineRows,
    link: Link,
    splits: Splits,
    signs: NDArray,
    scales: Floats,
) -> list[Trend]:
    """Return the lines of all rows, and then those of each split.

    ``signs`` and ``scales`` are by feature. A slope is expected to grow with its scale.
    """
    limits = np.array([rows.y.min(axis=1), rows.y.max(axis=1)])
    unit = link.unit_of(rows.y, rows.weights)
    y = rows.y / unit
    weights = link.in_rows(y[0], rows.weights)
    means = np.average(y, axis=1, weights=weights)[:, None]
    if basis is None:
        return [_constant(link.in_unit(link.sums_for(means), unit), limits)] * (len(splits) + 1)

    by_term = basis.features[basis.owners]
    term_signs = np.where(np.isnan(basis.ends[:, 0]), 0, signs[by_term])  # NaN has no order
    design, to_slopes, signs = _design(basis, weights, term_signs, scales[by_term])
    curvatures = link.curvatures(means) / 2 * (weights @ np.square(design))
    levels = link.sums_for(means)
    problem = _Problem(
        design.astype(np.float32),
        y.astype(levels.dtype),
        weights.astype(levels.dtype),
        link,
        levels,
        curvatures,
        signs,
    )

    def as_trend(solution: Floats) -> Trend:
        """Put the intercepts into the first feature's line."""
        slopes = to_slopes @ solution[:, 1:].T
        slopes = link.in_unit(slopes, unit) - link.in_unit(0.0, unit)
        trend = basis.trend(slopes, limits, [ADDITIVE] * len(solution))
        cells = basis.cells if basis.held_out_cells is None else basis.held_out_cells
        first_row = link.in_unit(problem.take(np.zeros(1, np.intp)).sums(solution)[:, 0], unit)
        gaps = first_row - basis.sum_of_lines(trend, cells[:1])[0]
        trend.values[0] += gaps
        trend.missing[0] += gaps
        return trend

    trains = [problem.take(np.isin(rows.numbers, train)) for train, _ in splits]
    tests = [problem.take(np.isin(rows.numbers, test)) for _, test in splits]
    penalty, by_fold = _best_penalty(problem, trains, tests)
    start = np.mean(by_fold, axis=0) if by_fold else np.zeros(curvatures.shape)
    return list(map(as_trend, [problem.solved(penalty, start), *by_fold]))


def _constant(levels: Floats, limits: Floats) -> Trend:
    values = np.tile(levels.T.astype(np.float64), (1, 2, 1))
    forms = [ADDITIVE] * len(levels)
    return Trend(np.zeros(1, np.intp), np.zeros((1, 2)), values, values[:, 0].copy(), limits, forms)


def _design(
    basis: Basis, weights: Floats, signs: NDArray, scales: Floats
) -> tuple[Floats, Floats, NDArray]:
    """Return the columns: ones, uncorrelated combinations of the free terms, and the signed terms.

    Also return the terms' slopes for each column but the first, and the columns' signs.
    """
    terms = basis.terms(slice(None), basis.held_out_cells)
    terms -= np.average(terms, axis=0, weights=weights)
    terms *= scales
    is_free = signs == 0
    free = terms[:, is_free]
    variances, directions = np.linalg.eigh((free.T * weights) @ free)
    directions = directions[:, variances > 1e-8 * variances.max(initial=0)]  # pieces sum to a line
    identity = np.eye(len(signs))
    to_terms = np.c_[identity[:, is_free] @ directions, identity[:, ~is_free]]
    design = np.c_[np.ones(len(terms)), free @ directions, terms[:, ~is_free]]
    column_signs = np.r_[np.zeros(1 + directions.shape[1]), signs[~is_free]]
    return design, scales[:, None] * to_terms, column_signs


def _best_penalty(
    problem: "_Problem", trains: list["_Problem"], tests: list["_Problem"]
) -> tuple[float, list[Floats]]:
    """Also return each fold's solution. With many classes, one fold chooses for all."""
    n_judges = 1 if len(problem.y) > MANY_CLASSES else len(trains)
    best_loss, penalty = np.inf, _PENALTIES[0]
    by_fold = [np.zeros(problem.curvatures.shape)] * min(n_judges, len(trains))
    for tried in _PENALTIES:
        solutions = [own.solved(tried, start) for own, start in zip(trains, by_fold, strict=False)]
        loss = sum(own.loss(solution) for own, solution in zip(tests, solutions, strict=False))
        if loss >= best_loss:
            break
        best_loss, penalty, by_fold = loss, tried, solutions
    return penalty, by_fold + [own.solved(penalty, by_fold[0]) for own in trains[n_judges:]]


@dataclass(frozen=True)
class _Problem:
    """A solution has shape (n_sums, n_columns). One of zeros gives every row the ``levels``.

    Attributes
    ----------
    design : ndarray of shape (n_rows, n_columns)
    y : ndarray of shape (n_sums, n_rows)
    weights : ndarray of shape (n_rows,)
    levels : ndarray of shape (n_sums, 1)
    curvatures : ndarray of a solution's shape
        Roughly those of the loss.
    signs : ndarray of shape (n_columns,)
        The sign that each column's slope must have, or 0.
    """

    design: NDArray
    y: NDArray
    weights: NDArray
    link: Link
    levels: NDArray
    curvatures: Floats
    signs: NDArray

    def take(self, rows: NDArray) -> "_Problem":
        y = np.ascontiguousarray(self.y[:, rows])
        return replace(self, design=self.design[rows], y=y, weights=self.weights[rows])

    def sums(self, solution: Floats) -> NDArray:
        return self.levels + solution.astype(np.float32) @ self.design.T

    def loss(self, solution: Floats) -> float:
        return self._total(self.link.losses(self.y, self.sums(solution)))

    def _total(self, losses: NDArray) -> float:
        return float(losses.ravel().astype(np.float64) @ self.weights)

    def solved(self, penalty: float, start: Floats) -> Floats:
        penalties = np.r_[_PENALTY_OF_INTERCEPTS, np.full(start.shape[1] - 1, penalty)]
        units = 1 / np.sqrt(self.curvatures + penalties)

        def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
            solution = point.reshape(units.shape) * units
            losses, means = self.link.losses_and_means(self.y, self.sums(solution))
            errors = ((means - self.y) * self.weights).astype(np.float32, copy=False)
            loss = self._total(losses) + np.sum(penalties * np.square(solution)) / 2
            return loss, ((errors @ self.design + penalties * solution) * units).ravel()

        bounds = None
        if self.signs.any():
            bounds = Bounds(
                np.where(self.signs > 0, 0, -np.inf), np.where(self.signs < 0, 0, np.inf)
            )
        options = {"ftol": _TOLERANCE, "maxiter": _MOST_STEPS}
        point = (start / units).ravel()
        found = minimize(
            loss_and_gradient, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x.reshape(units.shape) * units
