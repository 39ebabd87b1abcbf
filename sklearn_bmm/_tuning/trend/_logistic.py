"""Fit an additive model of the classes' log odds: a multinomial ridge on the terms of a ``Basis``.

The penalty is lowered for as long as the log loss on the folds falls. Each fit starts from the
last, in coordinates in which the terms are uncorrelated, so that L-BFGS needs about ten steps.
Arrays of classes have shape (n_classes, n_rows), along whose first axis NumPy sums fastest.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ..._folds import MANY_CLASSES, Splits, TrainingSet
from ..._model import ADDITIVE, Trend
from ..._utils import Floats, as_table, take_rows
from ._basis import Basis, basis_for

# From lines that are all but flat on a few thousand rows, to ones that can part two classes.
_PENALTIES = 300 / 4.0 ** np.arange(8)
_PENALTY_OF_INTERCEPTS = 0.3  # keeps that of a class which a fold lacks finite
_TOLERANCE = 1e-5  # of the loss, which is summed from float32
_MOST_STEPS = 60
# The time goes with rows times classes, and a few hundred slopes gain little from more.
_MOST_CELLS = 100_000
_FEWEST_ROWS_TAKEN = 5000


def fit_additive(data: TrainingSet, importances: Floats, splits: Splits, seed: int) -> list[Trend]:
    """Return the lines of all rows and then those of each split, or none if no feature has any."""
    labels = np.searchsorted(data.classes, data.y)
    weights = data.weights
    n_classes = len(data.classes)
    rows = np.flatnonzero(weights > 0)
    most = max(_MOST_CELLS // n_classes, _FEWEST_ROWS_TAKEN)
    rows = np.sort(np.random.default_rng(seed).permutation(rows)[:most])
    sample = take_rows(as_table(data.X, "fit"), rows)
    held_out = None if data.held_out_features is None else data.held_out_features[rows]
    if (basis := basis_for(importances, sample, np.ones(len(rows), dtype=bool), held_out)) is None:
        return []
    cells = basis.cells if basis.held_out_cells is None else basis.held_out_cells
    problem, to_terms = _Problem.of(basis, labels[rows], n_classes, weights[rows])
    trains, tests = (
        [problem.take(np.isin(rows, split[side])) for split in splits] for side in (0, 1)
    )

    n_judges = 1 if n_classes > MANY_CLASSES else len(trains)
    best_loss = np.inf
    by_fold = [np.zeros((len(problem.curvatures), problem.design.shape[1]))] * n_judges
    for tried in _PENALTIES:
        solutions = [
            train.solved(tried, start) for train, start in zip(trains, by_fold, strict=False)
        ]
        loss = sum(test.loss(solution) for test, solution in zip(tests, solutions, strict=False))
        if loss >= best_loss:
            break
        best_loss, penalty, by_fold = loss, tried, solutions
    by_fold += [train.solved(penalty, by_fold[0]) for train in trains[n_judges:]]

    def as_trend(solution: Floats) -> Trend:
        """Put the intercepts into the first feature's line."""
        slopes = np.zeros((len(basis), n_classes))
        slopes[:, -len(solution) :] = to_terms @ solution[:, 1:].T
        trend = basis.trend(slopes, np.eye(n_classes), [ADDITIVE] * n_classes)
        gaps = problem.logits(solution)[:, 0] - basis.sum_of_lines(trend, cells[:1])[0]
        trend.values[0] += gaps
        trend.missing[0] += gaps
        return trend

    return list(map(as_trend, [problem.solved(penalty, np.mean(by_fold, axis=0)), *by_fold]))


@dataclass(frozen=True)
class _Problem:
    """A solution is (n_classes, n_directions). Of two classes, only the second has a row.

    Attributes
    ----------
    design : ndarray of shape (n_rows, n_directions)
        Ones, and then uncorrelated combinations of the terms.
    is_label : ndarray of shape (n_classes, n_rows)
    weights : ndarray of shape (n_rows,)
    log_shares : ndarray of shape (n_classes, 1)
        The logits of a solution of zeros.
    curvatures : ndarray of a solution's shape
        Roughly those of the loss.
    """

    design: NDArray
    is_label: NDArray
    weights: NDArray
    log_shares: NDArray
    curvatures: Floats

    @classmethod
    def of(
        cls, basis: Basis, labels: NDArray, n_classes: int, weights: Floats
    ) -> tuple["_Problem", Floats]:
        """Also return the terms' slopes for each direction, as (n_terms, n_directions - 1)."""
        weights = weights / weights.mean()
        # A feature that the trees seldom use is penalised more, as by the adaptive ridge.
        scales = np.sqrt(basis.importances[basis.owners] / basis.importances.max())
        terms = basis.terms(slice(None), basis.held_out_cells)
        terms -= np.average(terms, axis=0, weights=weights)
        terms *= scales
        variances, directions = np.linalg.eigh((terms.T * weights) @ terms)
        is_kept = variances > 1e-8 * variances[-1]  # a line is the sum of its pieces
        design = np.c_[np.ones(len(terms)), terms @ directions[:, is_kept]]
        is_label = labels == np.arange(n_classes)[:, None]
        shares = (is_label @ weights + 0.5)[:, None] / (len(weights) + 0.5 * n_classes)
        of_classes = (shares * (1 - shares))[1 if n_classes == 2 else 0 :]
        curvatures = of_classes / 2 * np.r_[len(weights), variances[is_kept]]
        problem = cls(
            design=design.astype(np.float32),
            is_label=is_label.astype(np.float32),
            weights=weights.astype(np.float32),
            log_shares=np.log(shares).astype(np.float32),
            curvatures=curvatures,
        )
        return problem, scales[:, None] * directions[:, is_kept]

    def take(self, rows: NDArray) -> "_Problem":
        is_label = np.ascontiguousarray(self.is_label[:, rows])
        return replace(
            self, design=self.design[rows], is_label=is_label, weights=self.weights[rows]
        )

    def logits(self, solution: Floats) -> NDArray:
        logits = np.repeat(self.log_shares, len(self.design), axis=1)
        logits[-len(solution) :] += solution.astype(np.float32) @ self.design.T
        return logits

    def _log_probabilities(self, solution: Floats) -> tuple[NDArray, NDArray]:
        """Return each row's log probability of its own label, and all the probabilities."""
        logits = self.logits(solution)
        logits -= logits.max(axis=0)
        odds = np.exp(logits)
        totals = odds.sum(axis=0)
        return (logits * self.is_label).sum(axis=0) - np.log(totals), odds / totals

    def loss(self, solution: Floats) -> float:
        return float(-self._log_probabilities(solution)[0].astype(np.float64) @ self.weights)

    def solved(self, penalty: float, start: Floats) -> Floats:
        penalties = np.r_[_PENALTY_OF_INTERCEPTS, np.full(start.shape[1] - 1, penalty)]
        units = 1 / np.sqrt(self.curvatures + penalties)

        def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
            solution = point.reshape(units.shape) * units
            own, probabilities = self._log_probabilities(solution)
            errors = (probabilities - self.is_label)[-len(solution) :] * self.weights
            loss = np.sum(penalties * np.square(solution)) / 2 - own.astype(float) @ self.weights
            return loss, ((errors @ self.design + penalties * solution) * units).ravel()

        options = {"ftol": _TOLERANCE, "maxiter": _MOST_STEPS}
        point = (start / units).ravel()
        found = minimize(loss_and_gradient, point, jac=True, method="L-BFGS-B", options=options)
        return found.x.reshape(units.shape) * units
