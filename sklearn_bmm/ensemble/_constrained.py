"""The model of a boosted estimator with ``monotonic_cst`` or the Poisson loss.

It is a GLM on linear splines plus boosted trees. Both add up on the scale of the link, so
effects can multiply, and each can be made monotonic.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.tree import ExtraTreeRegressor
from sklearn.utils.sparsefuncs import mean_variance_axis

from .._encoding import checked_weights
from .._folds import FoldPlan, TrainingSet
from .._model import LINKS, Boosted, Trend
from .._tuning import LEARNING_RATE, Boosting, Examples, boost, fit_glm, importances_of_lines
from .._utils import (
    Floats,
    as_mixed_table,
    column_names,
    columns_in_fit,
    convert,
    is_frame,
    naming_bad_columns,
    take_rows,
    tidy_sparse,
)
from ._storage import forest_of
from ._wrapper import BMMEnsembleRegressor

_N_FOLDS = 5  # scikit-learn's default


def signs_of_columns(monotonic_cst: Any, X: Any) -> NDArray | None:
    """Check the parameter. Return -1, 0 or 1 for each column of X, or None if all are 0."""
    if monotonic_cst is None:
        return None
    table = as_mixed_table(X, "fit")
    names = column_names(table) if is_frame(table) else list(range(table.shape[1]))
    signs = monotonic_cst
    if isinstance(monotonic_cst, Mapping):
        if unknown := [name for name in monotonic_cst if name not in names]:
            raise ValueError(f"monotonic_cst must name columns among {names}; got {unknown}.")
        signs = [monotonic_cst.get(name, 0) for name in names]
    elif np.shape(np.asarray(monotonic_cst, dtype=object)) != (len(names),):
        raise ValueError(
            f"monotonic_cst must be None, a dict by column name, or a list with an entry for each "
            f"of {len(names)} columns; got {monotonic_cst!r}."
        )
    for name, sign in zip(names, signs, strict=True):
        if not (isinstance(sign, Real) and sign in (-1, 0, 1)):
            raise ValueError(f"monotonic_cst must be -1, 0 or 1 for {name!r}; got {sign!r}.")
    return np.array(signs, dtype=np.int8) if np.any(signs) else None


class Constrained(NamedTuple):
    """The fitted model. A pickle holds ``_asdict``, which names no private class."""

    lines: dict[str, Any]
    trees: BMMEnsembleRegressor
    factor: float
    link: str
    importances: Floats

    def model(self) -> Boosted:
        trend = Trend.from_attributes(self.lines, None)
        return Boosted(trend, forest_of(self.trees, {}), self.factor, self.link)


class _Start(NamedTuple):
    """A GLM: its ``trends`` for all rows and then by fold, and its held-out ``sums``."""

    link: str
    examples: Examples
    trends: list[Trend]
    sums: Floats


class ConstrainedFit:
    """``signs`` are by feature. ``losses_of`` scores predictions, or with None the deviance does.

    ``options`` are those of ``boost``.
    """

    def __init__(
        self,
        data: TrainingSet,
        folds: FoldPlan,
        signs: NDArray | None,
        losses_of: Callable[[Floats], Floats] | None,
        **options: Any,
    ) -> None:
        self._given = data.X
        self._X = X = _as_float32(data.X)
        self._X_held_out = X if data.held_out_features is None else _as_float32(data.X_held_out)
        self._y = y = data.targets if data.classes is None else 1.0 * (data.y == data.classes[1])
        if X.shape[0] != len(y):
            raise ValueError(f"y must have an entry for each of {X.shape[0]} rows; got {len(y)}.")
        self._weights = weights = checked_weights(data.sample_weight, len(y))
        self._limits = np.array([[y[weights > 0].min()], [y[weights > 0].max()]])
        self._signs = np.zeros(X.shape[1], dtype=np.int8) if signs is None else signs
        self._losses_of = losses_of
        self._options = options
        splits = folds.splits_to_cross_fit(_N_FOLDS, options["seed"])
        self.splits = [(train, test) for train, test in splits if weights[train].any()]
        self._is_tested = np.zeros(len(y), dtype=bool)
        for _, test in self.splits:
            self._is_tested[test] = True

    def fit(self, links: list[str]) -> tuple[Constrained, Floats]:
        """Take the best of these links. Also return the held-out predictions, (n_rows, 1 or 2)."""
        relevance = _relevance(self._X, self._y, self._weights)
        starts = (self._glm(link, relevance) for link in links)
        start = min(starts, key=lambda own: self._weights @ self._losses(own.link, own.sums))
        fits = [(start, self._boosted(start))]
        # Monotonic trees can steepen a line but never flatten it, as an interaction may require.
        if fits[0][1].trees and self._signs.any():
            without = self._glm(start.link, relevance * (self._signs == 0))
            fits.append((without, self._boosted(without)))
        start, boosting = min(
            fits, key=lambda own: self._weights @ self._losses(start.link, own[1].held_out_sums)
        )

        shift = self._shift_to_the_total(boosting.held_out_sums) if start.link == "log" else 0.0
        trend = replace(start.trends[0], limits=self._limits)
        trend.values[0] += shift
        trend.missing[0] += shift
        trees = _frozen(boosting.trees, self._given, self._X)
        factor = boosting.unit * LEARNING_RATE * len(boosting.trees) / max(len(self.splits), 1)
        importances = np.var(start.sums) * importances_of_lines(trend, self._X)
        importances += np.var(boosting.held_out_sums - start.sums) * trees.feature_importances_
        importances /= importances.sum() or 1
        sums = np.where(self._is_tested, boosting.held_out_sums + shift, np.nan)
        fitted = Constrained(trend.as_attribute(), trees, factor, start.link, importances)
        return fitted, self._predictions(start.link, sums)

    def _glm(self, name: str, relevance: Floats) -> _Start:
        link, X, y = LINKS[name], self._X, self._y
        weights = link.in_rows(y, self._weights)
        examples = Examples(X, self._X_held_out, y, weights, link, self._signs)
        trends = fit_glm(examples, relevance, self.splits, self._options["seed"])
        sums = trends[0].at(X)[:, 0]
        for trend, (_, test) in zip(trends[1:], self.splits, strict=True):
            sums[test] = trend.at(self._X_held_out[test])[:, 0]
        return _Start(name, examples, trends, sums)

    def _boosted(self, start: _Start) -> Boosting:
        pairs = zip(start.trends[1:], self.splits, strict=True)
        in_training = [trend.at(self._X[train])[:, 0] for trend, (train, _) in pairs]
        losses_of = partial(self._losses, start.link)
        return boost(
            start.examples, in_training, start.sums, self.splits, losses_of, **self._options
        )

    def _predictions(self, link: str, sums: Floats) -> Floats:
        return LINKS[link].predictions(sums[:, None, None], self._limits)[..., 0]

    def _losses(self, link: str, sums: Floats) -> Floats:
        if self._losses_of is None:
            return LINKS[link].losses(self._y, sums) * self._is_tested
        return self._losses_of(self._predictions(link, sums)) * self._is_tested

    def _shift_to_the_total(self, logs: Floats) -> float:
        """Noise in a logarithm raises the mean of its exponential, and a penalty lowers it."""
        weights = self._weights * self._is_tested
        total = weights @ self._y
        return float(np.log(total / (weights @ LINKS["log"].means(logs)))) if total > 0 else 0.0


def _as_float32(X: Any) -> Any:
    with naming_bad_columns(X):
        X = convert(tidy_sparse(X), "fit", np.float32, True if issparse(X) else "allow-nan")
    return X if issparse(X) else np.ascontiguousarray(X)


def _relevance(X: Any, y: Floats, weights: Floats) -> Floats:
    """Return about the size of each feature's correlation with the target, and never 0."""
    errors = weights * (y - np.average(y, weights=weights))
    X = X if issparse(X) else np.nan_to_num(X)
    variances = mean_variance_axis(X, 0)[1] if issparse(X) else X.var(axis=0, dtype=np.float64)
    return np.abs(errors @ X) / np.sqrt(np.where(variances > 0, variances, np.inf)) + 1e-300


def _frozen(trees: list, given: Any, X: Any) -> BMMEnsembleRegressor:
    """Return the trees' mean as one of our estimators, which knows the columns that were given."""
    forest = RandomForestRegressor()
    forest.estimators_ = trees or [ExtraTreeRegressor(random_state=0).fit(X[:1], [0.0])]
    vars(forest).update(columns_in_fit(given, X.shape[1]), n_outputs_=1)
    row = take_rows(given, slice(0, 1)) if is_frame(given) else X[:1]
    return BMMEnsembleRegressor(FrozenEstimator(forest), alpha=np.inf).fit(row, [0.0])
