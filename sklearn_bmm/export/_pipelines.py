"""The steps of a Pipeline before our estimator, converted by skl2onnx."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..inliers import BMMInlierRegressor
from ._graph import OPSETS, Graph, Tensor

# skl2onnx writes these for any input, but ONNX Runtime runs them in float32 only.
_SINGLE_PRECISION = (
    "Binarizer",
    "Imputer",
    "Linear",
    "Normalizer",
    "SVM",
    "Scaler",
    "TreeEnsemble",
)
_STEP_OPSETS = OPSETS | {"ai.onnx.ml": 3}  # the newest that it writes


def each_step(model: Any) -> Iterator[Any]:
    if isinstance(model, FrozenEstimator):
        yield from each_step(model.estimator)
    elif isinstance(model, BMMInlierRegressor):
        check_is_fitted(model)
        yield from each_step(model.estimator_)
    elif isinstance(model, Pipeline):
        for _, step in model.steps:
            yield from each_step(step)
    elif model is not None and not (isinstance(model, str) and model == "passthrough"):
        yield model


def add_steps(graph: Graph, steps: list) -> Tensor:
    """Add the graph's inputs and the transformers among ``steps``. Give the last step's input."""
    values = _add_inputs(graph, steps[0])
    for step, following in pairwise(steps):
        values = {"X": (_add_step(graph, step, values), following.n_features_in_)}
    return graph.cast(values["X"][0], np.float32)


def _add_inputs(graph: Graph, first: Any) -> dict[str, tuple[Any, int | None]]:
    """Give the first step's inputs by name: the value, and its width or None for a text column."""
    names = getattr(first, "feature_names_in_", None)
    if not (isinstance(first, ColumnTransformer) and names is not None):
        return {"X": (graph.add_input("X", np.float32, first.n_features_in_), first.n_features_in_)}
    if not (text := set(_text_columns(first))):
        X = graph.add_input("X", np.float32, len(names))
        return {name: (graph.Gather(X, [i], axis=1), 1) for i, name in enumerate(names)}
    read = {
        name
        for _, part, own in first.transformers_
        if part != "drop"
        for name in _named(first, own)
    }
    return {
        name: (
            graph.add_input(name, object if name in text else np.float32, 1),
            None if name in text else 1,
        )
        for name in names
        if name in read
    }


def _named(transformer: Any, columns: Any) -> list[str]:
    is_by_name = isinstance(columns, str) or any(isinstance(c, str) for c in np.ravel(columns))
    return list(np.ravel(columns if is_by_name else transformer.feature_names_in_[columns]))


def _text_columns(transformer: Any) -> Iterator[str]:
    """A fitted pipeline knows no types, but its encoders know their categories."""
    for _, part, columns in transformer.transformers_:
        for step in each_step(part):
            if hasattr(step, "categories_"):
                pairs = zip(_named(transformer, columns), step.categories_, strict=False)
                yield from (name for name, own in pairs if any(isinstance(c, str) for c in own))


def _add_step(graph: Graph, step: Any, values: dict[str, tuple[Any, int | None]]) -> str:
    """Compute in double where that is possible: a rounding error can flip a tree's split."""
    dtype: Any = np.float64
    try:
        converted = _converted(step, values, dtype)
        if any(node.op_type.startswith(_SINGLE_PRECISION) for node in converted.graph.node):
            raise ValueError("not in double")
    except ValueError:
        converted, dtype = _converted(step, values, np.float32), np.float32
    own = graph.onnx.compose.add_prefix(converted, graph.new_name("step") + "_").graph
    for (value, width), expected in zip(values.values(), own.input, strict=True):
        graph.node(
            "Identity", graph.cast(value, dtype) if width else value, outputs=[expected.name]
        )
    graph.reserve(own.ByteSize())
    graph.model.graph.node.extend(own.node)
    graph.model.graph.initializer.extend(own.initializer)
    return own.output[-1].name


def _converted(step: Any, values: dict[str, tuple[Any, int | None]], dtype: Any) -> Any:
    try:
        from skl2onnx import convert_sklearn
        from skl2onnx.common import data_types as types
    except ImportError as error:
        raise ImportError(
            "to_onnx needs skl2onnx for a Pipeline's other steps, and it does not import "
            f"({error}). Install sklearn-bmm's 'onnx' extra beside a scikit-learn that skl2onnx "
            "supports, or export pipeline[-1] and give it the transformed columns."
        ) from error
    numbers = types.DoubleTensorType if dtype is np.float64 else types.FloatTensorType
    inputs = [
        (name, numbers([None, width]) if width else types.StringTensorType([None, 1]))
        for name, (_, width) in values.items()
    ]
    try:
        converted = convert_sklearn(step, initial_types=inputs, target_opset=_STEP_OPSETS)
    except (RuntimeError, TypeError, NotImplementedError) as error:
        raise ValueError(
            f"skl2onnx cannot convert the step {type(step).__name__} ({error}). Export "
            "pipeline[-1], and give it the transformed columns."
        ) from error
    if extra := {opset.domain for opset in converted.opset_import} - set(OPSETS):
        raise ValueError(
            f"The step {type(step).__name__} needs operators outside the standard, of {extra}. "
            "Export pipeline[-1], and give it the transformed columns."
        )
    return converted
