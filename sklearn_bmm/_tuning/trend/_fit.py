"""Fit a trend of a given form, and say what it would have been without each held-out row.

This is a partially linear fit (Speckman, 1988), with the forest as the smoother.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._folds import effective_rows
from ..._model import ADDITIVE, NONE, Forest, NewRows, Trend
from ..._trees import Pooling
from ..._utils import Floats, count_rows, take_rows
from ...aggregation import Aggregator
from .._held_out import HeldOut
from .._totals import are_unspoiled
from ._basis import Basis, basis_for, importances_of
from ._design import HeldOutSmoother
from ._slopes import additive_slopes, proportional_slopes

_ROBUST = Pooling(6, "median")  # the least size of "auto" at which two wrong targets are outvoted
# With fewer rows, the trees' choice of features leaks the targets. Found by trial on pure noise.
_ROWS_FOR_A_FEATURE = 3
_ROWS_FOR_ANY_FEATURES = 1000
_N_BLOCKS = 5  # which together cost one more ensemble
# On 30 rows, trends win by chance at one standard error. Equal weights may round below 40.
_FEW_ROWS = 39.5


class TrendFit(NamedTuple):
    """A trend, and what leaving out each held-out row's target would change in its sum of lines.

    Those ``left_out_shifts`` have shape (n_held_out_rows, n_outputs). With folds, ``by_block``
    has the whole trend as fitted without each block of those rows.
    """

    trend: Trend
    left_out_shifts: Floats
    by_block: dict[int, Trend]

    def where(self, outputs: NDArray, other: "TrendFit | None") -> "TrendFit":
        """Keep these outputs, and give the rest the other's trend, or none."""
        shifts = np.where(outputs, self.left_out_shifts, other.left_out_shifts if other else 0.0)
        by_block = {
            block: _mixed(outputs, trend, other.by_block[block] if other else None)
            for block, trend in self.by_block.items()
        }
        return TrendFit(
            _mixed(outputs, self.trend, other.trend if other else None), shifts, by_block
        )


def _mixed(outputs: NDArray, trend: Trend, rest: Trend | None) -> Trend:
    rest = rest or replace(trend, values=0 * trend.values, missing=0 * trend.missing, forms=[NONE])
    return replace(
        trend,
        values=np.where(outputs, trend.values, rest.values),
        missing=np.where(outputs, trend.missing, rest.missing),
        forms=np.where(outputs, trend.forms, rest.forms).tolist(),
    )


class TrendFitter:
    """Fits trends on the held-out rows, around the model that was chosen without one.

    ``regrow`` does as ``grow_fold`` for some of the training rows, and a share of the members.
    """

    def __init__(self, held_out: HeldOut, model: Forest, regrow: Callable[..., Any]) -> None:
        data = held_out.data
        members = model.members
        self._held_out = held_out
        self._counted = data.weights > 0
        self.table = members.checked_table(data.X, members.ensemble)
        (predictions,) = held_out.predictions(model.pooling, [model.aggregator.alpha])
        self._usable = np.isfinite(predictions).all(axis=1)
        self._rows = held_out.rows[self._usable]
        importances = importances_of(members.ensemble)
        self._basis_for = partial(
            basis_for, table=self.table, counted=self._counted, held_out=data.held_out_features
        )
        self.basis = self._basis_for(importances)
        if self.basis is None:
            return
        rows, predictions = self._rows, predictions[self._usable]
        is_sound = are_unspoiled(data.columns[rows], predictions, data.weights[rows])
        self._centres = _centres(rows[is_sound], predictions[is_sound], model, self.table)
        self._smoother = HeldOutSmoother(held_out, model.pooling, self._usable)
        self._blind_bases = list(self._bases_without_blocks(int(np.sum(importances > 0)), regrow))

    def margin(self) -> float:
        """Give the standard errors by which a trend must win. On few rows, it can fail badly."""
        are_few = effective_rows(self._held_out.data.weights) < _FEW_ROWS
        return 2 if are_few or self._blind_bases else 1

    def _bases_without_blocks(
        self, n_features: int, regrow: Callable[..., Any]
    ) -> Iterator[tuple[NDArray, Basis | None]]:
        """Among many features, the trees favour those that fit the targets by chance.

        On few rows that would pass for a trend, so each block is judged by trees that missed it.
        """
        weights = self._held_out.data.weights
        if effective_rows(weights) >= min(_ROWS_FOR_A_FEATURE * n_features, _ROWS_FOR_ANY_FEATURES):
            return
        rng = np.random.default_rng(self._held_out.space.aggregator.seed)
        for block in np.array_split(rng.permutation(np.unique(self._rows)), _N_BLOCKS):
            others = np.setdiff1d(np.arange(len(weights)), block)
            ensemble = regrow(others, share=1 / _N_BLOCKS).members.ensemble
            yield np.isin(self._rows, block), self._basis_for(importances_of(ensemble))

    def fit(self, form: str, outputs: NDArray) -> TrendFit:
        """Fit a trend of this form for the ``outputs`` that are marked, and none for the others."""
        assert self.basis is not None
        y = self._held_out.data.columns
        solve = additive_slopes if form == ADDITIVE else proportional_slopes
        problem = self._smoother, y[:, outputs], self._centres[:, outputs]
        solution = solve(self.basis, *problem)
        for block, basis in self._blind_bases:
            solution.left_out[block] = solve(basis, *problem).left_out[block] if basis else 0
        slopes = np.zeros((1 + len(solution.by_block), len(self.basis), len(outputs)))
        slopes[..., outputs] = solution.slopes, *solution.by_block
        forms = np.where(outputs, form, NONE).tolist()
        trend, *blind = (self.basis.trend(own, y[self._counted], forms) for own in slopes)
        blocks = self._held_out.blocks()
        numbers = [] if blocks is None else np.unique(blocks[self._usable]).tolist()
        left_out_shifts = _flattening(self._held_out, self.basis, trend)
        left_out_shifts[np.ix_(self._usable, outputs)] += solution.left_out - solution.fitted
        return TrendFit(trend, left_out_shifts, dict(zip(numbers, blind, strict=True)))


def _centres(rows: NDArray, predictions: Floats, model: Forest, table: Any) -> Floats:
    """Predict every training row in a way that a wrong target of its own does not move.

    The held-out ``rows`` have their ``predictions`` already.
    """
    centres = np.full((count_rows(table), predictions.shape[1]), np.nan)
    centres[rows] = predictions
    if len(others := np.flatnonzero(np.isnan(centres[:, 0]))):
        # These rows were not held out, but a median of several hardly follows its own target.
        robust = replace(model, aggregator=Aggregator(0, "sample"), pooling=_ROBUST, cache={})
        unseen = NewRows(robust.members, take_rows(table, others), n_jobs=1, verbose=0, cache={})
        centres[others] = robust.predict(unseen)[..., 0]
    return centres


def _flattening(held_out: HeldOut, basis: Basis, trend: Trend) -> Floats:
    """Give what the trend would lose at each row by ending at the range of the other rows.

    On few rows, many new ones lie beyond that range, and their intervals must allow for it.
    """
    changes = []
    skipped = 0 if held_out.has_folds else 1  # out of bag, the row is among the training rows
    for train, rows in held_out.splits():
        cells = basis.cells[rows]
        counted = train[held_out.data.weights[train] > 0]
        inside = cells.copy()
        for column, values in zip(inside.T, basis.cells.T, strict=True):
            known = np.sort(values[counted])
            if len(known := known[~np.isnan(known)]) > 2 * skipped:
                np.clip(column, known[skipped], known[-1 - skipped], out=column)
        changes.append(basis.sum_of_lines(trend, inside) - basis.sum_of_lines(trend, cells))
    return np.concatenate(changes)
