"""Read histogram boosting's trees into our own arrays.

This is the one place that reads private state of scikit-learn. What it reads is checked against the
estimator's own predictions, and if that fails, the estimator is kept as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier

from .._model import Model, NewTable, softmax
from .._storage import record
from .._trees import PrunedSplits, TreeSet, packed_trees
from .._utils import Floats

_N_PROBES = 64


@record("boosted trees")
@dataclass(frozen=True)
class BoostedTrees(Model):
    """In each round there is a tree for each of the ``starts``.

    A classifier's sums are log odds. ``to_classes`` puts them among all classes, ``absent`` has
    -inf for a class that the fold lacked and else 0, and both are None for a regressor.
    """

    trees: TreeSet
    starts: Floats
    is_logarithm: bool
    to_classes: Floats | None
    absent: Floats | None

    def predict(self, table: Any) -> Any:
        sums = table.sums_of_trees(self.trees, table.numbers(), len(self.starts)) + self.starts
        if self.to_classes is None:
            return np.exp(sums) if self.is_logarithm else sums
        return softmax((sums @ self.to_classes + self.absent).transpose(0, 2, 1))


def own_trees(
    booster: Any, is_used: NDArray, n_outputs: int, predict: Callable[[NDArray], Floats]
) -> BoostedTrees | None:
    """The ``booster`` reads the marked features, and ``predict`` its outputs from all."""
    try:
        nodes = [tree.nodes for own in booster._predictors for tree in own]
        starts = np.ravel(booster._baseline_prediction).astype(np.float64)
        splits = _splits(nodes, np.flatnonzero(is_used))
        trees = TreeSet(packed_trees(splits), len(is_used), 1)
        to_classes = absent = None
        if is_classifier(booster):
            known = booster.classes_
            to_classes = np.eye(n_outputs)[known[-len(starts) :]]
            absent = np.where(np.isin(np.arange(n_outputs), known), 0.0, -np.inf)
        model = BoostedTrees(trees, starts, booster.loss == "poisson", to_classes, absent)
        probes = _probes(splits, len(is_used))
        found = replace(model, trees=replace(trees)).predict(NewTable.of_numbers(probes))[..., 0]
        return model if np.allclose(found, predict(probes), rtol=1e-9, atol=1e-12) else None
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ):  # a later version lays them out anew
        return None


def _splits(by_tree: list[NDArray], features: NDArray) -> PrunedSplits:
    nodes = np.concatenate(by_tree)
    sizes = np.array([len(own) for own in by_tree])
    roots, trees = np.cumsum(sizes) - sizes, np.arange(len(sizes)).repeat(sizes)
    is_leaf = nodes["is_leaf"].astype(bool)
    # A tree with one value still needs a split: both of its sides lead to that value.
    splits = np.union1d(np.flatnonzero(~is_leaf), roots)
    children = (
        np.c_[nodes["left"], nodes["right"]][splits].astype(np.intp) + roots[trees[splits], None]
    )
    children = np.where(is_leaf[splits, None], splits[:, None], children)
    are_leaves = is_leaf[children]
    leaves = children[are_leaves]
    numbers = np.searchsorted(splits, children)
    numbers[are_leaves] = np.arange(len(leaves))
    largest = np.finfo(np.float32).max  # infinity parts the missing values from all others
    return PrunedSplits(
        roots=np.searchsorted(splits, roots),
        columns=features[nodes["feature_idx"][splits]],
        thresholds=np.clip(nodes["num_threshold"][splits], -largest, largest),
        missing_go_left=nodes["missing_go_to_left"][splits],
        children=numbers,
        are_leaves=are_leaves,
        leaf_trees=trees[leaves],
        leaf_rows=np.arange(len(leaves)),
        table=nodes["value"][leaves, None].astype(np.float64),
        depths=np.array([nodes["depth"].max()]),
    )


def _probes(splits: PrunedSplits, n_features: int) -> NDArray:
    """Return rows whose cells lie at the thresholds, or are missing."""
    rng = np.random.default_rng(0)
    probes = np.zeros((_N_PROBES, n_features), dtype=np.float32)
    for feature in np.unique(splits.columns):
        probes[:, feature] = rng.choice(splits.thresholds[splits.columns == feature], _N_PROBES)
    probes[rng.random(probes.shape) < 0.1] = np.nan
    return probes
