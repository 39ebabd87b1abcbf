"""Scalers and their like, rounded where scikit-learn rounds: one bit can flip a tree's split."""

from typing import Any

import numpy as np
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from ._columns import GraphColumn, columns_of, rounded, stacked, working_dtype
from ._graph import Graph
from ._probing import plain_copy, transformed

SCALERS = StandardScaler, RobustScaler, MinMaxScaler, MaxAbsScaler
_PROBING_ROWS = 50  # enough for a rounded constant to change some last bit


def scaled(graph: Graph, step: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
    """Add a scaler to the graph, and return its output columns."""
    dtype = working_dtype(columns)
    operations = _operations(step)
    if dtype == np.float32 and _rounds_its_constants(step, operations):
        operations = [(operation, rounded(constant, dtype)) for operation, constant in operations]
    return columns_of(_applied(operations, stacked(graph, columns), dtype), len(columns), dtype)


def binarized(graph: Graph, step: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
    """Do the same for a Binarizer."""
    dtype = working_dtype(columns)
    is_above = graph.Greater(stacked(graph, columns), rounded(float(step.threshold), dtype))
    return columns_of(graph.cast(is_above, np.float64), len(columns), dtype)


def _operations(step: Any) -> list[tuple[np.ufunc, Any]]:
    """Return the scaler's steps in order, each a NumPy function with its second argument."""
    operations: list[tuple[np.ufunc, Any]]
    if isinstance(step, MinMaxScaler):
        operations = [(np.multiply, step.scale_), (np.add, step.min_)]
    else:
        centres = step.mean_ if getattr(step, "with_mean", 0) else getattr(step, "center_", None)
        operations = [(np.subtract, centres), (np.divide, step.scale_)]
    if getattr(step, "clip", False):
        operations += zip(
            (np.maximum, np.minimum), getattr(step, "feature_range", (-1, 1)), strict=True
        )
    return [
        (operation, np.float64(constant))
        for operation, constant in operations
        if constant is not None
    ]


def _applied(operations: list[tuple[np.ufunc, Any]], values: Any, dtype: np.dtype) -> Any:
    """Apply those to an array or a tensor, and round to ``dtype`` after each."""
    for operation, constant in operations:
        values = rounded(operation(values, constant), dtype)
    return values


def _rounds_its_constants(step: Any, operations: list[tuple[np.ufunc, Any]]) -> bool:
    """On float32, some scalers of some versions do, so ask this one."""
    step = plain_copy(step)
    rng = np.random.default_rng(0)
    rows = step.inverse_transform(rng.random((_PROBING_ROWS, step.n_features_in_)))
    rows = np.nan_to_num(rows).astype(np.float32)
    unrounded = _applied(operations, rows.astype(np.float64), rows.dtype)
    return not np.array_equal(transformed(step, rows), unrounded, equal_nan=True)
