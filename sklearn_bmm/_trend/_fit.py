"""Fit a trend to what the trees miss, and keep it if it wins on the held-out rows.

This is a partially linear fit (Speckman, 1988), with the forest as the smoother.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from .._choice import effective_rows
from .._held_out import HeldOut
from .._nodes import Pooling
from .._predictor import NewRows, Predictor, Trend
from .._utils import Floats, batches, binary_unit, take_rows
from ..aggregation import Aggregator
from ._basis import Basis, basis_for, importances_of
from ._ridge import Design, Ridge, RidgeFit
from ._smoother import Smoother

_CUT, _CUT_QUANTILE = 2, 0.9
_CELLS_AT_ONCE = 2**22
_ROBUST = Pooling(6, "median")
# (size of a bend beside a line, power of the feature's importance): nearly straight lines for every
# feature, and curves for the important ones.
_PRIORS = ((0.1, 0), (0.5, 0.5))
_TEMPERING = 0.25
_ROWS_FOR_A_FEATURE, _ROWS_FOR_ANY_FEATURES, _N_BLOCKS = 3, 1000, 5


class TrendFit(NamedTuple):
    """``corrections`` is what leaving out a held-out row's target changes in its sum of lines."""

    trend: Trend
    corrections: Floats


class TrendFitter:
    """Fits trends on the held-out rows, around the model that was chosen without one.

    ``regrow`` gives an ensemble like the model's, grown on some of the training rows.
    """

    def __init__(
        self, held_out: HeldOut, model: Predictor, regrow: Callable[[NDArray], Any]
    ) -> None:
        data, members = held_out.data, model.members
        self._held_out, self._pooling, self._counted = held_out, model.pooling, data.weights > 0
        self.table = members.checked_table(data.X, members.ensemble)
        (predictions,) = held_out.predictions(model.pooling, [model.aggregator.alpha])
        self._usable = np.isfinite(predictions).all(axis=1)
        self._rows = held_out.rows[self._usable]
        importances = importances_of(members.ensemble)
        self.basis = basis_for(importances, self.table, self._counted)
        if self.basis is None:
            return
        self._pulled = _pulled(
            data.columns, self._rows, predictions[self._usable], model, self.table
        )
        self._blind_bases = list(self._bases_without_blocks(int(np.sum(importances > 0)), regrow))

    @property
    def guard(self) -> float:
        """Give the standard errors by which a trend must win. On few rows, it can fail badly."""
        return 2 if self._blind_bases else 1

    def _bases_without_blocks(
        self, n_features: int, regrow: Callable[[NDArray], Any]
    ) -> Iterator[tuple[NDArray, Basis | None]]:
        """Among many features, the trees favour those that fit the targets by chance.

        On few rows that would pass for a trend, so each block is judged by trees that missed it.
        """
        weights = self._held_out.data.weights
        if effective_rows(weights) >= min(_ROWS_FOR_A_FEATURE * n_features, _ROWS_FOR_ANY_FEATURES):
            return
        rng = np.random.default_rng(self._held_out.space.aggregator.seed)
        for block in np.array_split(rng.permutation(np.unique(self._rows)), _N_BLOCKS):
            ensemble = regrow(np.setdiff1d(np.arange(len(weights)), block))
            yield (
                np.isin(self._rows, block),
                basis_for(importances_of(ensemble), self.table, self._counted),
            )

    def fit(self) -> TrendFit:
        assert self.basis is not None
        held_out, (slopes, left_out, fitted) = self._held_out, self._additive(self.basis)
        for block, basis in self._blind_bases:
            left_out[block] = self._additive(basis)[1][block] if basis else 0
        trend = self.basis.trend(slopes, held_out.data.columns[self._counted])
        corrections = _flattening(held_out, self.basis, trend)
        corrections[self._usable] += left_out - fitted
        return TrendFit(trend, corrections)

    def _additive(self, basis: Basis) -> tuple[Floats, Floats, Floats]:
        """Give the slopes, and the fits to the usable rows without their own targets and with."""
        y, rows = self._held_out.data.columns, self._rows
        design, spreads, smooth = _design(
            self._held_out, self._pooling, basis, self._pulled, self._usable
        )
        ridges = [
            Ridge(
                design,
                np.where(basis.is_bend, bend, 1)
                * basis.importances[basis.owners] ** power
                / spreads,
            )
            for bend, power in _PRIORS
        ]
        slopes, left_out = np.zeros((len(basis), y.shape[1])), np.zeros(smooth.shape)
        for output in range(y.shape[1]):
            raw, residuals = (
                values[rows, output] - smooth[:, output] for values in (y, self._pulled)
            )
            unit = binary_unit(np.abs(residuals).max())
            fit = _robust_fit(ridges, raw / unit, residuals / unit, design.shares)
            slopes[:, output], left_out[:, output] = unit * fit.slopes, unit * fit.left_out
        return slopes, left_out, design.gaps @ slopes


def _flattening(held_out: HeldOut, basis: Basis, trend: Trend) -> Floats:
    """Give what the trend would lose at each row by ending at the range of the other rows.

    On few rows, many new ones lie beyond that range, and their intervals must allow for it.
    """
    order, changes = np.argsort(basis.features), []
    trend = replace(trend, feature=order, filling=None)
    skipped = 0 if held_out.has_folds else 1  # out of bag, the row is among the training rows
    for rows, train in held_out.splits():
        own, counted = basis.cells[rows], train[held_out.data.weights[train] > 0]
        inside = own.copy()
        for column, values in zip(inside.T, basis.cells.T, strict=True):
            known = np.sort(values[counted])
            if len(known := known[~np.isnan(known)]) > 2 * skipped:
                np.clip(column, known[skipped], known[-1 - skipped], out=column)
        changes.append(trend.at(inside) - trend.at(own))
    return np.concatenate(changes)


def _within_cut(errors: Floats, reference: Floats) -> Floats:
    cut = _CUT * np.quantile(np.abs(reference), _CUT_QUANTILE, axis=0)
    return np.clip(errors, -cut, cut)


def _pulled(y: Floats, rows: NDArray, predictions: Floats, model: Predictor, table: Any) -> Floats:
    """Pull each target to within a cut of its prediction, to keep wrong ones out of the slopes."""
    centres = np.full(y.shape, np.nan)
    centres[rows] = predictions
    if len(others := np.flatnonzero(np.isnan(centres[:, 0]))):
        # These rows were not held out, but a median of several hardly follows its own target.
        robust = replace(model, aggregator=Aggregator(0, "sample"), pooling=_ROBUST, cache={})
        unseen = NewRows(robust.members, take_rows(table, others), n_jobs=1, verbose=0, cache={})
        centres[others] = robust.predict(unseen)[..., 0]
    return centres + _within_cut(y - centres, y[rows] - predictions)


def _design(
    held_out: HeldOut, pooling: Pooling, basis: Basis, pulled: Floats, usable: NDArray
) -> tuple[Design, Floats, Floats]:
    """Give the design, the spread of each term, and the nodes' means of the pulled targets.

    A row's gap in a term is its own value less the mean in the nodes that answer for it.
    """
    rows, weights = held_out.rows, held_out.data.weights
    shares = usable * weights[rows] / weights[rows[usable]].sum()
    distinct, which = np.unique(rows, return_inverse=True)
    gaps, smooth = np.empty((len(rows), len(basis))), np.empty((len(rows), pulled.shape[1]))
    lent, spreads = np.zeros((len(distinct), len(basis))), np.empty(len(basis))
    for places, fold in held_out.live_folds():
        smoother = Smoother(fold, pooling, len(pulled))
        smooth[places] = smoother.means(pulled)
        for some in batches(len(basis), _CELLS_AT_ONCE // len(pulled)):
            terms = basis.terms(some)
            gaps[places, some] = terms[rows[places]] - smoother.means(terms)
            spreads[some] = terms.std(axis=0)
        lent += smoother.transposed(gaps[places] * shares[places, None], distinct)
    influences = gaps * shares[:, None] - lent[which] / np.bincount(which)[which, None]
    blocks = held_out.blocks()
    design = Design(
        gaps[usable], influences[usable], shares[usable], None if blocks is None else blocks[usable]
    )
    return design, spreads, smooth[usable]


def _robust_fit(ridges: list[Ridge], raw: Floats, pulled: Floats, shares: Floats) -> RidgeFit:
    """Pull the raw residuals again, now towards the fit, so that a steep trend is not flattened."""
    first = _blend([ridge.best(pulled) for ridge in ridges], shares).left_out
    pulled = first + _within_cut(raw - first, raw - first)
    fit = _blend([ridge.best(pulled) for ridge in ridges], shares)
    if fit.loss < shares @ np.square(pulled):
        return fit
    return RidgeFit(np.zeros_like(fit.slopes), np.zeros_like(raw), fit.loss)


def _blend(fits: list[RidgeFit], shares: Floats) -> RidgeFit:
    """Average the priors' fits by their tempered likelihoods."""
    slopes, left_out, losses = map(np.array, zip(*fits, strict=True))
    losses = np.maximum(losses, 1e-300)
    weights = softmax(-_TEMPERING * effective_rows(shares) * np.log(losses))
    return RidgeFit(weights @ slopes, weights @ left_out, losses.min())
