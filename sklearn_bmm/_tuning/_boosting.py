"""Gradient boosting of monotonic trees, from the sums of a GLM, once for each fold.

A sum of monotonic trees is monotonic, which a pooled forest or one around a trend is not. The folds
advance together and stop at the same round, so that no fold's own rows choose its model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from .._folds import Splits
from .._model import LINKS
from .._utils import Floats, Progress
from .trend import Examples

# These were found by trial on the tasks of benchmarks/constraints.py.
LEARNING_RATE = 0.1
_PATIENCE = 25  # rounds without a lower loss
_DEPTH = 8
_MOST_FEATURES_OF_A_SPLIT = 30
_SHARE_OF_ROWS = 0.7
_SHARE_OF_BEST_SPLITS = 0.3  # of the trees
_LEAST_CURVATURE = 3  # in a leaf: so many rows, or expected events
_LARGEST_STEP = 3  # in log odds or in logs, where Newton's step overshoots for a rare event


class Boosting(NamedTuple):
    """The ``trees`` of all folds. A fold adds ``unit`` times the learning rate times its own."""

    trees: list
    unit: float
    held_out_sums: Floats


def boost(
    examples: Examples,
    starts: list[Floats],
    held_out_sums: Floats,
    splits: Splits,
    losses_of: Callable[[Floats], Floats],
    *,
    n_rounds: int,
    most_rows: int,
    seed: int,
    label: str | None,
) -> Boosting:
    """``starts`` has each fold's sums for its training rows, and ``losses_of`` scores sums by row.

    No tree is kept unless they lower the held-out loss by a standard error.
    """
    shares = examples.weights / examples.weights.sum()
    errors = examples.y - examples.link.means(held_out_sums)
    is_linear = examples.link is LINKS["identity"]
    unit = (float(np.sqrt(shares @ np.square(errors))) or 1.0) if is_linear else 1.0
    stand_ins = _stand_ins(examples)
    rng = np.random.default_rng(seed)
    folds = [
        _Fold(examples, start, split, stand_ins, unit, is_linear)
        for start, split in zip(starts, splits, strict=True)
    ]
    sums, best_sums, best_round = held_out_sums.copy(), held_out_sums, 0
    first_losses = best_losses = losses_of(sums)
    trees = []
    progress = Progress(label, n_rounds, "rounds")
    with config_context(skip_parameter_validation=True):
        for number in range(1, n_rounds + 1):
            for fold in folds:
                trees.append(fold.grow(most_rows, rng))
                sums[fold.test] += fold.step(trees[-1], fold.X_test)
            if shares @ (losses := losses_of(sums)) < shares @ best_losses:
                best_sums, best_round, best_losses = sums.copy(), number, losses
            elif number - best_round >= _PATIENCE:
                break
            progress.advance(1)
    gains = first_losses - best_losses
    if shares @ gains <= np.linalg.norm(shares * (gains - shares @ gains)):
        return Boosting([], unit, held_out_sums)
    return Boosting(trees[: best_round * len(folds)], unit, best_sums)


def _stand_ins(examples: Examples) -> NDArray:
    """Return what each feature's NaN is grown as, since constrained trees take none.

    It is below all values, where a split can single it out. Under a constraint that would make it
    the feature's extreme case, so there it is the median.
    """
    X = examples.X
    stand_ins = np.zeros(X.shape[1], dtype=np.float32)
    for feature, column in enumerate([] if issparse(X) else X.T):
        if len(known := column[~np.isnan(column)]):
            below = max(known.min() - np.ptp(known.astype(float)) / 4 - 1e-3, np.finfo("f").min)
            stand_ins[feature] = np.median(known) if examples.signs[feature] else below
    return stand_ins


class _Fold:
    def __init__(
        self,
        examples: Examples,
        start: Floats,
        split: tuple[NDArray, NDArray],
        stand_ins: NDArray,
        unit: float,
        is_linear: bool,
    ) -> None:
        train, self.test = split
        X = examples.X[train]
        self.X = X if issparse(X) else np.where(np.isnan(X), stand_ins, X)
        self.X_test = examples.X_held_out[self.test]
        self._to_grow_on = X.tocsc() if issparse(X) else np.asfortranarray(self.X)
        self._y, self._weights = examples.y[train], examples.weights[train]
        self._link, self._signs = examples.link, examples.signs
        self._sums = start.copy()
        self._stand_ins = stand_ins
        self._unit = unit
        self._largest_step = np.inf if is_linear else _LARGEST_STEP

    def grow(self, most_rows: int, rng: np.random.Generator) -> Any:
        """Fit a tree to Newton's steps on a sample of the rows, and take its step."""
        means = self._link.means(self._sums)
        curvatures = self._link.curvatures(means)
        is_drawn = rng.random(len(means)) < min(_SHARE_OF_ROWS, most_rows / len(means))
        weights = self._weights * curvatures * is_drawn
        weights = weights if weights.any() else self._weights * curvatures
        # Random splits are smooth and quick, and the best ones find a sharp step.
        kind = DecisionTreeRegressor if rng.random() < _SHARE_OF_BEST_SPLITS else ExtraTreeRegressor
        tree = kind(
            max_depth=_DEPTH,
            max_features=min(len(self._signs), _MOST_FEATURES_OF_A_SPLIT),
            min_weight_fraction_leaf=min(_LEAST_CURVATURE / weights.sum(), 0.5),
            monotonic_cst=self._signs if self._signs.any() else None,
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
        return self._unit * LEARNING_RATE * tree.tree_.predict(X)[:, 0]
