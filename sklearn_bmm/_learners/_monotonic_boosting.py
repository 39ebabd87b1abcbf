"""The learner that boosts monotonic trees from the sums of a spline model, once for each fold.

A sum of monotonic trees is monotonic, which a pooled forest or one around a trend is not. The folds
advance together and stop at the same round, so that no fold's own rows choose its model.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn import config_context
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from .._model import LINKS, Boosted, Forest, Lines, Trend
from .._trees import PLAIN, members_of
from .._tuning import importances_of
from .._utils import Floats, Progress, is_integer, take_rows
from ..aggregation import Aggregator
from ._forest import rows_for_a_tree
from ._learner import FittedPart, Learner, as_shares, joint_importances
from ._splines import SplineLearner, losses_of_sums, targets_of_sums
from ._table import TrainingTable

# These were found by trial on the tasks of benchmarks/constraints.py.
_LEARNING_RATE = 0.1
_PATIENCE = 25  # rounds without a lower loss
_DEPTH = 8
_MOST_FEATURES_OF_A_SPLIT = 30
_SHARE_OF_ROWS = 0.7
_SHARE_OF_BEST_SPLITS = 0.3  # of the trees
_LEAST_CURVATURE = 3  # in a leaf: so many rows, or expected events
_LARGEST_STEP = 3  # in log odds or in logs, where Newton's step overshoots for a rare event


class _Booster(NamedTuple):
    """The ``trees`` of all folds, whose mean times ``factor`` is added to the ``start``'s sums."""

    start: FittedPart
    trees: list
    factor: float
    start_sums: Floats
    sums: Floats
    loss: float


@dataclass(frozen=True)
class MonotonicBoosting(Learner):
    """It builds on the part of the learner ``splines``, and is tuned by that one's loss."""

    splines: SplineLearner
    n_rounds: int
    max_samples: float | None
    label: str | None

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart | None:
        if offset is None:
            return None
        best = self._boosted(table, offset)
        # Monotonic trees can steepen a line but never flatten it, as an interaction may require.
        if best.trees and table.signs is not None:
            link = cast(Lines, offset.model).link
            start = replace(self.splines, links=[link], skips_signed=True).fit(table, None)
            assert start is not None
            best = min(best, self._boosted(table, start), key=lambda booster: booster.loss)
        if not best.trees:
            return best.start

        lines = cast(Lines, best.start.model)
        trees = _mean_of(best.trees, table.X.shape[1])
        terms = [best.start_sums[..., 0], (best.sums - best.start_sums)[..., 0]]
        importances = best.start.importances, as_shares(importances_of(trees.members.ensemble))
        return replace(
            best.start,
            model=Boosted(lines, trees, best.factor),
            held_out=lines.predictions(best.sums)[..., 0],
            importances=joint_importances(terms, importances),
        )

    def _boosted(self, table: TrainingTable, start: FittedPart) -> _Booster:
        """No tree is kept unless they lower the held-out loss by a standard error."""
        data, lines = table.data, cast(Lines, start.model)
        start_sums = lines.held_out_sums(table.X_held_out)
        first_losses = losses_of_sums(data, self.splines.loss, lines, start_sums)
        shares = data.weights / data.weights.sum()
        unboosted = _Booster(start, [], 0.0, start_sums, start_sums, float(shares @ first_losses))
        if not start.splits:
            return unboosted

        unit = 1.0
        if lines.link == "identity":
            errors = np.nan_to_num(data.targets - start_sums[:, 0, 0])
            unit = float(np.sqrt(shares @ np.square(errors))) or 1.0
        stand_ins = _stand_ins(table)
        folds = [
            _BoostedFold(table, lines.link, trend, split, stand_ins, unit)
            for trend, split in zip(lines.by_fold, start.splits, strict=True)
        ]
        most_rows = rows_for_a_tree(self.max_samples, len(data.y)) or len(data.y)
        most_rows = most_rows if is_integer(most_rows) else most_rows * len(data.y)
        rng = np.random.default_rng(table.seed)
        sums, trees = start_sums.copy(), []
        best_sums, best_round, best_losses = start_sums, 0, first_losses
        progress = Progress(self.label, self.n_rounds, "rounds")
        with config_context(skip_parameter_validation=True):
            for number in range(1, self.n_rounds + 1):
                for fold in folds:
                    trees.append(fold.grow(most_rows, rng))
                    sums[fold.test, 0, 0] += fold.step(trees[-1], fold.X_test)
                losses = losses_of_sums(data, self.splines.loss, lines, sums)
                if shares @ losses < shares @ best_losses:
                    best_sums, best_round, best_losses = sums.copy(), number, losses
                elif number - best_round >= _PATIENCE:
                    break
                progress.advance(1)

        comparison = table.folds.comparison(np.arange(len(shares)), shares)
        if not comparison.is_clear(first_losses - best_losses):
            return unboosted
        factor = unit * _LEARNING_RATE * best_round
        kept = trees[: best_round * len(folds)]
        return _Booster(start, kept, factor, start_sums, best_sums, float(shares @ best_losses))


def _mean_of(trees: list, n_features: int) -> Forest:
    ensemble = RandomForestRegressor()
    vars(ensemble).update(estimators_=trees, n_features_in_=n_features, n_outputs_=1)
    return Forest(members_of(ensemble, 1, "boosting"), Aggregator(np.inf, "sample"), PLAIN)


def _stand_ins(table: TrainingTable) -> NDArray:
    """Return what each feature's NaN is grown as, since constrained trees take none.

    It is below all values, where a split can single it out. Under a constraint that would make it
    the feature's extreme case, so there it is the median.
    """
    X = table.X
    stand_ins = np.zeros(X.shape[1], dtype=np.float32)
    for feature, column in enumerate([] if issparse(X) else X.T):
        if len(known := column[~np.isnan(column)]):
            below = max(known.min() - np.ptp(known.astype(float)) / 4 - 1e-3, np.finfo("f").min)
            has_a_sign = table.signs is not None and table.signs[feature]
            stand_ins[feature] = np.median(known) if has_a_sign else below
    return stand_ins


class _BoostedFold:
    def __init__(
        self,
        table: TrainingTable,
        link: str,
        start: Trend,
        split: tuple[NDArray, NDArray],
        stand_ins: NDArray,
        unit: float,
    ) -> None:
        train, self.test = split
        X = take_rows(table.X, train)
        self.X = X if issparse(X) else np.where(np.isnan(X), stand_ins, X)
        self.X_test = take_rows(table.X_held_out, self.test)
        self._to_grow_on = X.tocsc() if issparse(X) else np.asfortranarray(self.X)
        self._link = LINKS[link]
        (y,) = targets_of_sums(table.data)
        self._y, self._weights = y[train], self._link.in_rows(y, table.data.weights)[train]
        self._signs = table.signs
        self._sums = start.at(X)[:, 0]
        self._stand_ins = stand_ins
        self._unit = unit
        self._largest_step = np.inf if link == "identity" else _LARGEST_STEP

    def grow(self, most_rows: int, rng: np.random.Generator) -> Any:
        """Fit a tree to Newton's steps on a sample of the rows, and take its step."""
        means = self._link.means(self._sums)
        curvatures = self._link.curvatures(means)
        is_drawn = rng.random(len(means)) < min(_SHARE_OF_ROWS, most_rows / len(means))
        weights = self._weights * curvatures * is_drawn
        if not weights.any():
            weights = self._weights * curvatures
        # Random splits are smooth and quick, and the best ones find a sharp step.
        kind = DecisionTreeRegressor if rng.random() < _SHARE_OF_BEST_SPLITS else ExtraTreeRegressor
        tree = kind(
            max_depth=_DEPTH,
            max_features=min(self.X.shape[1], _MOST_FEATURES_OF_A_SPLIT),
            min_weight_fraction_leaf=min(_LEAST_CURVATURE / weights.sum(), 0.5),
            monotonic_cst=self._signs,
            random_state=int(rng.integers(2**32)),
        )
        steps = (self._y - means) / curvatures / self._unit
        tree.fit(self._to_grow_on, steps, weights, check_input=False)
        nodes = tree.tree_
        np.clip(nodes.value, -self._largest_step, self._largest_step, out=nodes.value)
        stand_ins = self._stand_ins[np.maximum(nodes.feature, 0)]  # a leaf has none
        nodes.missing_go_to_left[:] = stand_ins <= nodes.threshold
        tree.monotonic_cst = None  # or it would refuse NaN
        self._sums += self.step(tree, self.X)
        return tree

    def step(self, tree: Any, X: Any) -> Floats:
        return self._unit * _LEARNING_RATE * tree.tree_.predict(X)[:, 0]
