"""Members that are stored as packed trees, and rebuilt when they are first asked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from ..._storage import record
from ..._utils import as_float32, convert
from ..nodes import PackedTrees, rebuilt_trees
from ._base import ForestValues, Members, NodeValues
from ._trees import Trees


@record("traits")
class Traits(NamedTuple):
    """What pruned trees no longer tell of the full ones."""

    n_features: int
    n_outputs: int
    classifies: bool
    owner: str
    takes_nan: bool
    is_constrained: bool


class PrunedValues(ForestValues):
    """Node values that are trees of their own. Those are rebuilt when they are first asked."""

    def __init__(self, stored: PackedTrees, traits: Traits) -> None:
        super().__init__()
        self.stored = stored
        self.traits = traits

    @cached_property
    def members(self) -> "_RebuiltTrees":
        traits = self.traits
        ensemble = RandomForestClassifier() if traits.classifies else RandomForestRegressor()
        ensemble.estimators_ = rebuilt_trees(self.stored, traits.n_features, traits.n_outputs)
        ensemble.n_features_in_ = traits.n_features
        ensemble.classes_ = np.arange(traits.n_outputs)
        members = _RebuiltTrees(ensemble, traits.n_outputs, traits.owner, {})
        members.traits = traits
        return members


class _RebuiltTrees(Trees):
    """They refuse the X that the full trees would."""

    traits: Traits

    def using(self, node_values: list[NodeValues] | None) -> Members:
        return node_values.members if isinstance(node_values, PrunedValues) else self

    @property
    def has_monotonic_constraints(self) -> bool:
        return self.traits.is_constrained

    def _check(self, X: Any) -> Any:
        if self.traits.takes_nan and type(X) is np.ndarray:
            return as_float32(X, self.owner)
        return super()._check(X)

    def _to_float32(self, X: Any) -> Any:
        return convert(X, self.owner, np.float32, "allow-nan" if self.traits.takes_nan else True)


@record("tree set")
@dataclass(frozen=True)
class TreeSet:
    """Regression trees in plain arrays, whose values are only ever added up."""

    stored: PackedTrees
    n_features: int
    n_outputs: int

    @cached_property
    def members(self) -> Members:
        traits = Traits(self.n_features, self.n_outputs, False, "predict", True, False)
        values = PrunedValues(self.stored, traits)
        return values.members
