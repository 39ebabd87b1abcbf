"""A forest as pruned trees: one set for each purpose for which its formulas ask for node values."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from ..._model import PREDICTION, Calibration, Forest, Predictor
from ..._trees import (
    ForestValues,
    Members,
    NodeValues,
    Pooling,
    Trees,
    has_categories,
    is_tree,
    is_vote,
    joined_splits,
    pruned_batches,
)
from ..._utils import convert
from ...aggregation import Aggregator
from ._packing import packed_trees, rebuilt_trees


def can_be_pruned(forest: Forest) -> bool:
    """Tell whether its members are trees that split on numbers."""
    ensemble = forest.predictor.members.ensemble
    if is_vote(ensemble) or not all(map(is_tree, ensemble.estimators_)):
        return False
    return not any(map(has_categories, [ensemble, *ensemble.estimators_]))


def forest_fields(forest: Forest) -> dict[str, Any]:
    """Return the arguments of ``rebuilt_forest``."""
    # With a cache of its own, or the original would keep all that is derived here.
    predictor = replace(forest.predictor, cache={})
    members = predictor.members
    purposes = [PREDICTION] if forest.only_predicts else predictor.purposes
    node_values = {purpose: predictor.node_values(purpose) for purpose in purposes}
    distinct = {id(found): found for found in node_values.values()}
    pruned = (joined_splits(list(pruned_batches(members, found))) for found in distinct.values())
    aggregator = predictor.aggregator
    return {
        "trees": list(map(packed_trees, pruned)),
        "purposes": {name: list(distinct).index(id(found)) for name, found in node_values.items()},
        "traits": {
            "n_features": members.ensemble.n_features_in_,
            "n_outputs": members.n_outputs,
            "classifies": members.classifies,
            "owner": members.owner,
            "takes_nan": _takes_nan(members),
            "is_constrained": members.has_monotonic_constraints,
        },
        "aggregator": {name: getattr(aggregator, name) for name in ("alpha", "method", "weights")},
        "pooling": list(predictor.pooling),
        "trend": predictor.trend,
        "rescaling": predictor.rescaling,
        "calibration": predictor.calibration and _lean(predictor.calibration, forest.only_predicts),
    }


def _takes_nan(members: Members) -> bool:
    try:
        next(members.blocks(np.full((1, members.ensemble.n_features_in_), np.nan)))
    except ValueError:
        return False
    return True


def _lean(calibration: Calibration, only_predicts: bool) -> Calibration:
    if only_predicts:  # a Sum still reads its limits, and its checks
        scores, shares = calibration.scores[:, :0], calibration.shares[:, :0]
        return replace(calibration, scores=scores, shares=shares, trees=None)
    return replace(calibration, trees=calibration.trees and calibration.trees | {"answers": None})


def rebuilt_forest(fields: dict[str, Any], reader: Any) -> Forest:
    """``reader`` knows the columns of X. With None, the trees themselves do."""
    sets = [_PrunedValues(stored, fields["traits"]) for stored in fields["trees"]]
    by_purpose = {purpose: sets[number] for purpose, number in fields["purposes"].items()}
    members = by_purpose[PREDICTION].members
    predictor = _CompactPredictor(
        members,
        Aggregator(**fields["aggregator"]),
        Pooling(*fields["pooling"]),
        fields["trend"],
        fields["calibration"],
        rescaling=fields.get("rescaling"),  # which format 6 lacks
        by_purpose=by_purpose,
    )
    return Forest(predictor, members.ensemble if reader is None else reader)


class _PrunedValues(ForestValues):
    """Node values that are trees of their own. Those are rebuilt when they are first asked."""

    def __init__(self, stored: dict[str, Any], traits: dict[str, Any]) -> None:
        super().__init__()
        self._stored = stored
        self._traits = traits

    @cached_property
    def members(self) -> "_RebuiltTrees":
        traits = self._traits
        ensemble = RandomForestClassifier() if traits["classifies"] else RandomForestRegressor()
        ensemble.estimators_ = rebuilt_trees(
            self._stored, traits["n_features"], traits["n_outputs"]
        )
        ensemble.n_features_in_ = traits["n_features"]
        ensemble.classes_ = np.arange(traits["n_outputs"])
        members = _RebuiltTrees(ensemble, traits["n_outputs"], traits["owner"], {})
        members.traits = traits
        return members


class _RebuiltTrees(Trees):
    """They refuse the X that the full trees would."""

    traits: dict[str, Any]

    def using(self, node_values: list[NodeValues] | None) -> Members:
        return node_values.members if isinstance(node_values, _PrunedValues) else self

    @property
    def has_monotonic_constraints(self) -> bool:
        return self.traits["is_constrained"]

    def _to_float32(self, X: Any) -> Any:
        return convert(X, self.owner, np.float32, "allow-nan" if self.traits["takes_nan"] else True)


@dataclass
class _CompactPredictor(Predictor):
    by_purpose: dict[str, Any] = field(default_factory=dict)

    def node_values(self, purpose: str) -> ForestValues:
        return self.by_purpose[purpose]
