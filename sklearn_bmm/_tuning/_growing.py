"""Fit the wrapped ensemble, and its like on a fold."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.utils.validation import has_fit_parameter

from .._folds import TrainingSet
from .._model import UnseenRows
from .._trees import (
    Bootstraps,
    Members,
    NodeStatistics,
    Tables,
    cache_for,
    is_bag,
    is_tree,
    is_vote,
    members_of,
)
from .._utils import (
    BoundedCache,
    explaining_bagged_frames,
    is_integer,
    naming_bad_columns,
    take_rows,
)
from ._plan import Plan

# On average. Larger weights are no bootstrap's counts, and would fill the memory.
_MOST_REPEATS = 100


@dataclass(frozen=True)
class Grown:
    """A fitted ensemble, and what is derived from it when first needed.

    A frozen one has no ``data``. ``tables`` are those of the earlier trees in a warm start.
    """

    members: Members
    data: TrainingSet | None = None
    tables: Tables | None = None

    def __post_init__(self) -> None:
        self.members.keeps_packed_trees = False

    @cached_property
    def cache(self) -> BoundedCache:
        return cache_for(self.members.ensemble.estimators_)

    @cached_property
    def samples(self) -> Bootstraps:
        assert self.data is not None
        return Bootstraps(self.members, self.data.X, self.data.weights, self.cache)

    @cached_property
    def out_of_bag(self) -> UnseenRows:
        assert self.data is not None
        return UnseenRows.out_of_bag(self.members, self.data.X_held_out, self.samples)

    @cached_property
    def node_statistics(self) -> NodeStatistics | None:
        """None unless the members are trees."""
        trees = self.members.ensemble.estimators_
        if is_vote(self.members.ensemble) or not all(map(is_tree, trees)):
            return None
        if self.data is None or self.members.classifies:
            return NodeStatistics(trees, cache=self.cache)
        return NodeStatistics(trees, self.tables, self.samples, self.data.columns, cache=self.cache)


def grow(plan: Plan, data: TrainingSet) -> Grown:
    """Fit the plan's ensemble on all the rows, unless it is frozen."""
    ensemble = plan.ensemble
    if plan.frozen:
        members = members_of(ensemble, 1, plan.owner)
        # A bag does not record its number of outputs.
        with naming_bad_columns(data.X):
            row = take_rows(members.checked_table(data.X, ensemble), slice(0, 1))
            return Grown(members_of(ensemble, members.count_outputs(row), plan.owner))
    plan.inherited.pass_to(ensemble)
    _fit(ensemble, data)
    return Grown(members_of(ensemble, data.n_outputs, plan.owner), data, plan.inherited.tables)


def grow_fold(plan: Plan, data: TrainingSet, rows: NDArray, share: float = 1.0) -> Grown:
    """Grow a new ensemble on these of the training rows, with a ``share`` of the members."""
    ensemble = deepcopy(plan.unfitted)
    if getattr(ensemble, "random_state", 0) is None:  # which would advance NumPy's global state
        ensemble.random_state = plan.aggregator.seed % 2**32
    if share < 1:
        ensemble.n_estimators = ceil(share * ensemble.n_estimators)
    fold = data.subset(rows)
    if is_integer(getattr(ensemble, "max_samples", None)):
        ensemble.max_samples = max(1, ensemble.max_samples * len(rows) // len(data.y))
    if data.classes is not None:
        _keep_class_weights(ensemble, data.classes, np.unique(fold.y))
    _fit(ensemble, fold)
    return Grown(members_of(ensemble, fold.n_outputs, plan.owner), fold)


def _keep_class_weights(ensemble: Any, classes: NDArray, present: NDArray) -> None:
    """Members know the classes by number, and the numbers shift in a fold that lacks a class."""
    if isinstance(weights := getattr(ensemble, "class_weight", None), dict):
        ensemble.class_weight = {label: weights.get(label, 1) for label in present}
    if len(present) == len(classes):
        return
    numbers = np.searchsorted(classes, present).tolist()
    for name, weights in ensemble.get_params().items():
        if name.endswith("__class_weight") and isinstance(weights, dict):
            ensemble.set_params(**{name: dict(enumerate(weights.get(k, 1) for k in numbers))})


def _fit(ensemble: Any, data: TrainingSet) -> None:
    """Call the ensemble's ``fit``, and explain the errors that the values of X cause."""
    weights = {} if data.sample_weight is None else {"sample_weight": data.sample_weight}
    with naming_bad_columns(data.X), explaining_bagged_frames(data.X if is_bag(ensemble) else None):
        try:
            ensemble.fit(data.X, data.y, **data.params, **weights)
        except (TypeError, ValueError):
            # Only now, since a member without that parameter may still pass it on as a keyword.
            repeated = _repeated_rows(data) if _has_unweighted_voter(ensemble) else None
            if repeated is None:
                raise
            ensemble.fit(repeated.X, repeated.y)


def _has_unweighted_voter(ensemble: Any) -> bool:
    if not (is_vote(ensemble) and isinstance(ensemble.estimators, list)):
        return False
    members = [member for _, member in ensemble.estimators if hasattr(member, "fit")]
    return not all(has_fit_parameter(member, "sample_weight") for member in members)


def _repeated_rows(data: TrainingSet) -> TrainingSet | None:
    """Spell whole-number weights out as rows, for a vote with a member that takes no weights.

    A bag sees ``sample_weight`` in our signature, and so hands its bootstrap over as counts.
    """
    if data.sample_weight is None or data.params or get_config()["enable_metadata_routing"]:
        return None
    counts = data.weights
    if (counts != np.abs(np.round(counts))).any() or not 0 < counts.mean() <= _MOST_REPEATS:
        return None
    return data.subset(np.repeat(np.arange(len(counts)), counts.astype(int)))
