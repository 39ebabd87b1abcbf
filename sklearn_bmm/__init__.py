"""Forests, bagging and cross-validation that aggregate with the Bayesian median of means."""

from ._encoding import TableEncoder
from ._utils import __version__ as __version__
from ._utils import warm_up
from .aggregation import bmm
from .ensemble import (
    AlphaPathDisplay,
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMBoostedForestRegressor,
    BMMEnsembleClassifier,
    BMMEnsembleRegressor,
    BMMInlierRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
    BMMRandomForestRegressor,
    BMMStackingClassifier,
    BMMStackingRegressor,
)
from .export import CompactClassifier, CompactRegressor, compact, to_onnx
from .model_selection import (
    BMMRefit,
    bmm_compare,
    bmm_cross_val_predict,
    bmm_cross_val_score,
    bmm_cross_validate,
    bmm_refit,
)

__all__ = [
    "AlphaPathDisplay",
    "BMMBaggingClassifier",
    "BMMBaggingRegressor",
    "BMMBoostedForest",
    "BMMBoostedForestClassifier",
    "BMMBoostedForestRegressor",
    "BMMEnsembleClassifier",
    "BMMEnsembleRegressor",
    "BMMInlierRegressor",
    "BMMRandomForest",
    "BMMRandomForestClassifier",
    "BMMRandomForestRegressor",
    "BMMRefit",
    "BMMStackingClassifier",
    "BMMStackingRegressor",
    "TableEncoder",
    "bmm",
    "bmm_compare",
    "bmm_cross_val_predict",
    "bmm_cross_val_score",
    "bmm_cross_validate",
    "bmm_refit",
    "compact",
    "to_onnx",
    "warm_up",
]

# A pickle records a class's module. Naming the package leaves the private files free to move.
for _stored_class in (
    BMMBaggingClassifier,
    BMMEnsembleClassifier,
    BMMRandomForestClassifier,
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMEnsembleRegressor,
    BMMInlierRegressor,
    BMMRandomForest,
    BMMRefit,
    BMMStackingClassifier,
    BMMStackingRegressor,
    CompactClassifier,
    CompactRegressor,
    TableEncoder,
):
    _stored_class.__module__ = __name__
