"""Any other step: skl2onnx converts it, and its graph is tried before it is trusted."""

from typing import Any

import numpy as np

from ._columns import CannotExport, GraphColumn, columns_of, stacked, working_dtype
from ._graph import OPSETS, Graph, Tensor, run
from ._probing import plain_copy, transformed

# skl2onnx writes these for any input, but ONNX Runtime runs them in float32 only.
_SINGLE_PRECISION = "Binarizer", "Imputer", "Linear", "Normalizer", "SVM", "Scaler", "TreeEnsemble"
_STEP_OPSETS = OPSETS | {"ai.onnx.ml": 3}  # the newest that it writes
_PROBING_ROWS = 40  # enough for every column to be missing in some
_TOLERANCE = 1e-3  # it looks for another formula, and leaves rounding to the check on the sample


def delegated(graph: Graph, step: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
    """Compute in double where that is possible: a rounding error can flip a tree's split."""
    seen = working_dtype(columns)
    step = plain_copy(step)
    dtype: np.dtype = np.dtype(np.float64)
    try:
        converted = _converted(step, len(columns), dtype)
        if any(node.op_type.startswith(_SINGLE_PRECISION) for node in converted.graph.node):
            raise CannotExport("not in double")
        width = _tried(step, converted, len(columns), dtype)
    except CannotExport:
        converted = _converted(step, len(columns), dtype := np.dtype(np.float32))
        width = _tried(step, converted, len(columns), dtype)
    subgraph = graph.onnx.compose.add_prefix(converted, graph.new_name("step") + "_").graph
    graph.node("Identity", stacked(graph, columns, dtype), outputs=[subgraph.input[0].name])
    graph.reserve(subgraph.ByteSize())
    graph.model.graph.node.extend(subgraph.node)
    graph.model.graph.initializer.extend(subgraph.initializer)
    return columns_of(Tensor(graph, subgraph.output[-1].name), width, seen)


def _converted(step: Any, width: int, dtype: np.dtype) -> Any:
    """Return skl2onnx's model for the step, with one input of this width and type."""
    try:
        from skl2onnx import convert_sklearn
        from skl2onnx.common import data_types as types
    except ImportError as error:
        raise ImportError(
            f"to_onnx needs skl2onnx for the step {type(step).__name__}, and it does not import "
            f"({error}). Install sklearn-bmm's 'onnx' extra beside a scikit-learn that skl2onnx "
            "supports, or export pipeline[-1] and give it the transformed columns."
        ) from error
    numbers = types.DoubleTensorType if dtype == np.float64 else types.FloatTensorType
    inputs = [("X", numbers([None, width]))]
    try:
        converted = convert_sklearn(step, initial_types=inputs, target_opset=_STEP_OPSETS)
    except Exception as error:  # its converters raise errors of every kind
        first_line = str(error).partition("\n")[0]
        raise CannotExport(f"skl2onnx fails on it ({first_line[:200]})") from error
    if extra := {opset.domain for opset in converted.opset_import} - set(OPSETS):
        raise CannotExport(f"it needs operators outside the standard, of {extra}")
    return converted


def _tried(step: Any, converted: Any, width: int, dtype: np.dtype) -> int:
    """Compare it with the step on made-up rows, which a sample may lack. Give its width."""
    rng = np.random.default_rng(0)
    rows = rng.integers(1, 9, (_PROBING_ROWS, width)) / rng.choice([1, 8], (_PROBING_ROWS, 1))
    try:
        found = run(converted, {"X": rows.astype(dtype)})[-1]
    except RuntimeError as error:
        raise CannotExport(f"skl2onnx's graph for it does not run ({error})") from error
    if found.ndim != 2:
        raise CannotExport("skl2onnx's graph for it gives no table")
    holes = np.where(rng.random(rows.shape) < 0.2, np.nan, rows)
    for trial_rows in (rows, rows - 2, holes):
        try:
            expected = np.asarray(transformed(step, trial_rows), dtype=np.float64)
        except (ValueError, TypeError, LookupError):  # it takes no such rows
            continue
        found = run(converted, {"X": trial_rows.astype(dtype)})[-1]
        scale = np.nan_to_num(abs(expected)).max()
        if found.shape != expected.shape or not np.allclose(
            found, expected, rtol=0, atol=_TOLERANCE * scale, equal_nan=True
        ):
            raise CannotExport("skl2onnx's graph for it gives other numbers than it does")
    return found.shape[1]
