"""Fit a generalised linear model on linear splines, in which a feature may only rise or only fall.

It is a ridge on the terms of a ``Basis``, by Newton's method. Every term rises with its feature, so
a line is monotonic if its terms' slopes have one sign. The penalty is lowered for as long as the
loss on the folds falls.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from ..._folds import Splits
from ..._model import ADDITIVE, Link, Trend
from ..._utils import Floats, take_rows
from ._basis import basis_for

# In rows' worth of curvature: from lines that are all but flat, to ones that fit without noise.
_PENALTIES = 1000 / 3.0 ** np.arange(11)
_MOST_STEPS = 20
_TOLERANCE = 1e-4  # of the penalised loss, in units of one row's noise: far below any real gain
_MOST_KNOTS = 13  # enough for each value of a typical rating factor
_MOST_TERMS = 200  # from which a narrow table gets more knots than five
_MOST_CELLS = 10**6  # rows times features, which bounds the time and the memory
_FEWEST_ROWS_TAKEN = 10_000


@dataclass(frozen=True)
class Examples:
    """Rows for a model of one output. Weights are ``Link.in_rows``, and tables are float32."""

    X: Any
    X_held_out: Any
    y: Floats
    weights: Floats
    link: Link
    signs: NDArray  # for each feature: 1 if it may only raise the prediction, -1 only lower it


def fit_glm(examples: Examples, relevance: Floats, splits: Splits, seed: int) -> list[Trend]:
    """Return the lines of all rows, and then those of each split.

    ``relevance`` ranks the features, for a table so wide that not all can have lines.
    """
    y, weights, link = examples.y, examples.weights, examples.link
    most = max(_MOST_CELLS // len(relevance), _FEWEST_ROWS_TAKEN)
    rows = np.sort(np.random.default_rng(seed).permutation(np.flatnonzero(weights))[:most])
    held_out = None if examples.X_held_out is examples.X else examples.X_held_out[rows]
    is_counted = np.ones(len(rows), dtype=bool)
    n_knots = int(np.clip(_MOST_TERMS // len(relevance), 5, _MOST_KNOTS))
    sample = take_rows(examples.X, rows)
    basis = basis_for(relevance, sample, is_counted, held_out, fills=False, n_knots=n_knots)
    level = link.sum_for(np.average(y, weights=weights))
    if basis is None:
        return [_constant(level, y) for _ in range(len(splits) + 1)]

    terms = basis.terms(slice(None), basis.held_out_cells)
    terms -= np.average(terms, axis=0, weights=weights[rows])
    signs = examples.signs[basis.features[basis.owners]] * ~np.isnan(basis.ends[:, 0])
    problem = _Problem(
        np.c_[np.ones(len(rows)), terms], y[rows], weights[rows], level, link, np.r_[0, signs]
    )
    trains, tests = ([problem.take(np.isin(rows, s[side])) for s in splits] for side in (0, 1))
    best_loss, penalty = np.inf, _PENALTIES[0]
    by_fold = [np.zeros(len(problem.signs))] * len(splits)
    for tried in _PENALTIES:
        solutions = [own.solved(tried, start) for own, start in zip(trains, by_fold, strict=True)]
        loss = sum(own.loss(solution) for own, solution in zip(tests, solutions, strict=True))
        if loss >= best_loss:
            break
        best_loss, penalty, by_fold = loss, tried, solutions

    def as_trend(solution: Floats) -> Trend:
        """Put the intercept into the first feature's line."""
        trend = basis.trend(solution[1:, None], y[rows, None], [ADDITIVE])
        cells = basis.cells if basis.held_out_cells is None else basis.held_out_cells
        gap = problem.sums(solution)[0] - basis.sum_of_lines(trend, cells[:1])[0]
        trend.values[0] += gap
        trend.missing[0] += gap
        return trend

    return list(map(as_trend, [problem.solved(penalty, np.mean(by_fold, axis=0)), *by_fold]))


def _constant(level: float, y: Floats) -> Trend:
    values, limits = np.full((1, 2, 1), level), np.array([[y.min()], [y.max()]])
    return Trend(
        np.zeros(1, np.intp), np.zeros((1, 2)), values, values[:, 0].copy(), limits, [ADDITIVE]
    )


@dataclass(frozen=True)
class _Problem:
    """``design`` has ones and then the terms. A solution of zeros gives every row the ``level``."""

    design: Floats
    y: Floats
    weights: Floats
    level: float
    link: Link
    signs: NDArray

    def take(self, rows: NDArray) -> "_Problem":
        return replace(self, design=self.design[rows], y=self.y[rows], weights=self.weights[rows])

    def sums(self, solution: Floats) -> Floats:
        return self.level + self.design @ solution

    def loss(self, solution: Floats) -> float:
        return float(self.weights @ self.link.losses(self.y, self.sums(solution)))

    def solved(self, penalty: float, solution: Floats) -> Floats:
        # A little on the intercept keeps it finite in a fold that has no event.
        penalties = np.r_[_PENALTIES[-1], np.full(len(solution) - 1, penalty)]

        def objective(point: Floats) -> float:
            return self.loss(point) + penalties @ np.square(point) / 2

        for _ in range(_MOST_STEPS):
            means = self.link.means(self.sums(solution))
            curvatures = self.weights * self.link.curvatures(means)
            rooted = self.design * np.sqrt(curvatures)[:, None]
            hessian = rooted.T @ rooted + np.diag(penalties)
            gradient = (self.weights * (means - self.y)) @ self.design + penalties * solution
            step = _signed_minimum(hessian, hessian @ solution - gradient, self.signs) - solution
            noise = np.square(self.weights * (means - self.y)).sum() / (curvatures.sum() or 1)
            before = objective(solution)
            while objective(solution + step) > before and step.any():
                step = step / 2 * (step @ hessian @ step > _TOLERANCE * noise)
            solution = solution + step
            if step @ hessian @ step <= _TOLERANCE * noise:
                break
        return solution


def _signed_minimum(hessian: Floats, linear: Floats, signs: NDArray) -> Floats:
    """Minimise b'Hb / 2 - linear'b, where each entry of b has its sign, if that is not 0.

    With H = R'R and the signed entries last, the free ones can make their rows of R exact. What is
    left is a small problem of non-negative least squares.
    """
    order = np.argsort(signs != 0, kind="stable")
    n_free = int(np.sum(signs == 0))
    root = cholesky(hessian[np.ix_(order, order)])
    target = solve_triangular(root, linear[order], trans="T")
    signed = signs[order[n_free:]].astype(np.float64)
    if len(signed):
        sizes = nnls(root[n_free:, n_free:] * signed, target[n_free:], maxiter=100 * len(signed))[0]
        signed = signed * sizes
    free = target[:n_free] - root[:n_free, n_free:] @ signed
    if n_free:  # older SciPy refuses an empty system
        free = solve_triangular(root[:n_free, :n_free], free)
    return np.r_[free, signed][np.argsort(order)]
