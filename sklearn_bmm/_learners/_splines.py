"""The learner of a smooth additive model, whose lines can be monotonic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils.sparsefuncs import mean_variance_axis

from .._folds import TrainingSet, fold_of_each_row, is_poisson, task_of
from .._model import LINKS, Lines
from .._tuning import Basis, basis_for, importances_of_lines
from .._utils import Floats, Progress, take_rows
from ._learner import FittedPart, Learner, can_build_on
from ._spline_model import SplineRows, fit_lines
from ._table import TrainingTable

_KNOTS = 5, 13  # the least, and enough for each value of a typical rating factor
_MOST_TERMS = 200  # from which a narrow table gets more knots than the least
# A few hundred slopes gain little from more rows, which cost time for each class and each feature.
_MOST_TARGETS = 100_000
_MOST_CELLS = 2_000_000
_FEWEST_ROWS_TAKEN = 5000


@dataclass(frozen=True)
class SplineLearner(Learner):
    """It takes the one of its ``links`` that has the least held-out ``loss``.

    After a forest, it follows that forest's importances, and fills in missing cells as a trend
    does. If it ``skips_signed``, the features with a constraint get no lines.
    """

    links: Sequence[str]
    loss: str | Callable
    label: str | None = None
    skips_signed: bool = False

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart | None:
        data = table.data
        if offset is not None and not can_build_on(offset, table):
            return None
        if data.classes is not None and len(data.classes) < 2:
            return None
        progress = Progress(self.label, len(data.y))
        splits = table.splits()
        y = targets_of_sums(data)
        signs = np.zeros(table.X.shape[1]) if table.signs is None else table.signs
        most = min(_MOST_TARGETS // len(data.truth.T), _MOST_CELLS // len(signs))
        rows = np.random.default_rng(table.seed).permutation(np.flatnonzero(data.weights))
        rows = np.sort(rows[: max(most, _FEWEST_ROWS_TAKEN)])
        basis, scales = self._basis(table, rows, offset)
        if basis is None and offset is not None:
            return None

        candidates = []
        sample = SplineRows(rows, y[:, rows], data.weights[rows])
        fold_of_row = fold_of_each_row(splits, len(data.y))
        for link in self._usable_links(sample.y):
            trend, *by_fold = fit_lines(basis, sample, LINKS[link], splits, signs, scales)
            lines = Lines(trend, link, by_fold, fold_of_row)
            candidates.append((lines, lines.held_out_sums(table.X_held_out)))
        lines, sums = candidates[0]
        if len(candidates) > 1:
            losses = [data.weights @ losses_of_sums(data, self.loss, *own) for own in candidates]
            lines, sums = candidates[np.argmin(losses)]
        progress.advance(len(data.y))
        return FittedPart(
            lines,
            lines.predictions(sums)[..., 0],
            splits,
            np.concatenate([test for _, test in splits]) if splits else None,
            importances_of_lines(lines.trend, table.X),
            is_monotonic=True,
        )

    def _usable_links(self, y: Floats) -> list[str]:
        if len(y) > 1:
            return ["softmax"]
        has_a_log = y.min() >= 0 and y.max() > 0
        return [link for link in self.links if link != "log" or has_a_log] or ["identity"]

    def _basis(
        self, table: TrainingTable, rows: NDArray, forest: FittedPart | None
    ) -> tuple[Basis | None, Floats]:
        """Return the terms at these rows, and the expected size of each feature's slopes."""
        sample = take_rows(table.X, rows)
        held_out = None if table.X_held_out is table.X else table.X_held_out[rows]
        everything = np.ones(len(rows), dtype=bool)
        if forest is not None and forest.importances is not None:
            # A feature that the trees seldom use is penalised more, as by the adaptive ridge.
            scales = np.sqrt(forest.importances / (forest.importances.max() or 1))
            return basis_for(forest.importances, sample, everything, held_out), scales

        relevance = _relevance(table.X, targets_of_sums(table.data)[0], table.data.weights)
        if self.skips_signed:
            relevance = np.where(table.signs == 0, relevance, 0)
        n_knots = int(np.clip(_MOST_TERMS // len(relevance), *_KNOTS))
        # A cell that is filled in from other features could break their constraints.
        basis = basis_for(relevance, sample, everything, held_out, fills=False, n_knots=n_knots)
        return basis, np.ones(len(relevance))


def targets_of_sums(data: TrainingSet) -> Floats:
    """Return shape (n_sums, n_rows). Of two classes, only the second has a sum."""
    has_two_classes = data.classes is not None and len(data.classes) == 2
    return data.truth.T[1:] if has_two_classes else data.truth.T


def losses_of_sums(data: TrainingSet, loss: str | Callable, lines: Lines, sums: Floats) -> Floats:
    """Return each row's loss for one sum, of shape (n_rows, 1, 1). It is 0 where that is NaN."""
    rows = np.flatnonzero(np.isfinite(sums[:, 0, 0]))
    losses = np.zeros(len(sums))
    if is_poisson(loss):
        losses[rows] = LINKS[lines.link].losses(data.targets[rows], sums[rows, 0, 0])
    elif len(rows):
        predictions = lines.predictions(sums[rows])[..., 0]
        losses[rows] = task_of(data).output_losses(loss, data, rows, predictions)[:, 0]
    return losses


def _relevance(X: Any, y: Floats, weights: Floats) -> Floats:
    """Return about the size of each feature's correlation with the target, and never 0."""
    errors = weights * (y - np.average(y, weights=weights))
    X = X if issparse(X) else np.nan_to_num(X)
    variances = mean_variance_axis(X, 0)[1] if issparse(X) else X.var(axis=0, dtype=np.float64)
    return np.abs(errors @ X) / np.sqrt(np.where(variances > 0, variances, np.inf)) + 1e-300
