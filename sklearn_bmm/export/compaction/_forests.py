"""A forest as pruned trees: one set for each purpose for which its formulas ask for node values."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._model import PREDICTION, Forest
from ..._storage import record
from ..._trees import (
    ForestValues,
    Members,
    PrunedValues,
    Traits,
    has_categories,
    is_tree,
    is_vote,
    joined_splits,
    packed_trees,
    pruned_batches,
)


def can_be_pruned(forest: Forest) -> bool:
    """Tell whether its members are trees that split on numbers."""
    ensemble = forest.members.ensemble
    if is_vote(ensemble) or not all(map(is_tree, ensemble.estimators_)):
        return False
    return not any(map(has_categories, [ensemble, *ensemble.estimators_]))


@record("pruned forest")
@dataclass(frozen=True)
class PrunedForest(Forest):
    """``by_purpose`` has the set of trees for each purpose. Two purposes may share one."""

    by_purpose: dict[str, "PrunedValues"] = field(default_factory=dict)

    def node_values(self, purpose: str) -> ForestValues:
        return self.by_purpose[purpose]

    def as_fields(self) -> dict[str, Any]:
        trees = {id(own): own.stored for own in self.by_purpose.values()}
        return {
            "trees": list(trees.values()),
            "purposes": {name: list(trees).index(id(own)) for name, own in self.by_purpose.items()},
            "traits": self.by_purpose[PREDICTION].traits,
        } | {
            name: getattr(self, name) for name in ("aggregator", "pooling", "trend", "calibration")
        }

    @classmethod
    def from_fields(cls, **stored: Any) -> "PrunedForest":
        traits = stored.pop("traits")
        sets = [PrunedValues(trees, traits) for trees in stored.pop("trees")]
        by_purpose = {purpose: sets[number] for purpose, number in stored.pop("purposes").items()}
        return cls(by_purpose[PREDICTION].members, by_purpose=by_purpose, **stored)


def pruned_forest(forest: Forest) -> PrunedForest:
    forest = replace(forest, cache={})  # or the original would keep all that is derived here
    members, calibration = forest.members, forest.calibration
    node_values = {purpose: forest.node_values(purpose) for purpose in forest.purposes}
    distinct = {id(found): found for found in node_values.values()}
    splits = (joined_splits(list(pruned_batches(members, found))) for found in distinct.values())
    if calibration and forest.only_predicts:  # a Sum still reads its limits, and its checks
        scores, shares = calibration.scores[:, :0], calibration.shares[:, :0]
        calibration = replace(calibration, scores=scores, shares=shares, trees=None)
    elif calibration and calibration.trees:
        calibration = replace(calibration, trees=calibration.trees._replace(answers=None))
    return PrunedForest.from_fields(
        trees=list(map(packed_trees, splits)),
        purposes={name: list(distinct).index(id(found)) for name, found in node_values.items()},
        traits=Traits(
            members.ensemble.n_features_in_,
            members.n_outputs,
            members.classifies,
            members.owner,
            _takes_nan(members),
            members.has_monotonic_constraints,
        ),
        aggregator=forest.aggregator,
        pooling=forest.pooling,
        trend=forest.trend,
        calibration=calibration,
    )


def _takes_nan(members: Members) -> bool:
    try:
        next(members.blocks(np.full((1, members.ensemble.n_features_in_), np.nan)))
    except ValueError:
        return False
    return True
