"""Run a graph on sample rows, and refuse it unless it gives the model's own numbers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import is_classifier

from .._utils import Floats
from ._columns import TEXT, stacked
from ._graph import Graph, run
from ._inputs import Inputs, sample_columns, typed
from ._pipelines import Steps, refusal
from ._probing import transformed

_FEATURES_DIFFER, _RESULTS_DIFFER = 1e-12, 1e-8  # times the largest value


def predicted(model: Any, X: Any) -> Floats:
    return model.predict_proba(X) if is_classifier(model) else model.predict(X)


def check_graph(exported: Any, steps: list, inputs: Inputs, X: Any, quantiles: Any) -> None:
    """The transformed columns are compared too: a fault there need not reach these predictions."""
    feed, tables = inputs.feed(sample_columns(X, inputs.names)), [X]
    for step in steps[:-1]:
        tables.append(transformed(step, tables[-1], dense=False))
    if len(steps) > 1 and _differing(steps[:-1], inputs, feed, tables[-1]).any():
        raise next(_faults(steps[:-1], inputs, feed, tables[1:]))
    last = steps[-1]
    expected = [predicted(last, tables[-1])]
    if quantiles is not None:
        expected.append(last.predict_quantiles(tables[-1], quantiles))
    try:
        results = run(exported, feed)[-len(expected) :]
    except RuntimeError as error:
        raise ValueError(
            f"ONNX Runtime cannot run the graph of {type(last).__name__} ({error}). It must be "
            "version 1.21.1 or later. Of a Pipeline, export the last step alone, as pipeline[-1]."
        ) from error
    for found, own in zip(results, expected, strict=True):
        if not _are_close(found.reshape(own.shape), own, _RESULTS_DIFFER).all():
            raise refusal(steps[-2:][0], "on X, the graph gives other predictions than the model")


def _are_close(found: NDArray, expected: NDArray, tolerance: float) -> NDArray:
    scales = np.abs(np.nan_to_num(expected)).max(axis=0)
    return (np.abs(found - expected) <= tolerance * scales) | (np.isnan(found) & np.isnan(expected))


def _differing(steps: list, inputs: Inputs, feed: dict, table: Any) -> NDArray:
    """Tell for each column whether the trees would read other numbers from the graph."""
    graph = Graph()
    columns = Steps(graph, has_sample=True).through(steps, inputs.add_to(graph))
    cells = table.toarray() if issparse(table) else np.asarray(table)
    if cells.shape[1] != len(columns):
        return np.ones(cells.shape[1], dtype=bool)
    differs = np.zeros(len(columns), dtype=bool)
    if numeric := [i for i, column in enumerate(columns) if column.dtype != TEXT]:
        numbers = stacked(graph, [columns[i] for i in numeric])
        graph.add_output(graph.new_name("numbers"), numbers, np.float64, len(numeric))
        expected = np.column_stack([typed(cells[:, i]) for i in numeric]).astype(np.float64)
        try:
            (found,) = run(graph.model, feed)
        except RuntimeError:
            return ~differs
        are_equal = np.float32(found) == np.float32(expected)
        differs[numeric] = ~(are_equal | _are_close(found, expected, _FEATURES_DIFFER)).all(axis=0)
    return differs


def _faults(steps: list, inputs: Inputs, feed: dict, tables: list) -> Iterator[ValueError]:
    for n, (step, table) in enumerate(zip(steps, tables, strict=True), start=1):
        if (differs := _differing(steps[:n], inputs, feed, table)).any():
            why = "on X, its graph gives other numbers than it does"
            for name, part, _ in getattr(step, "transformers_", ()):
                if differs[step.output_indices_[name]].any():
                    why += f", in its part {name!r}, {part!r}"
            yield refusal(step, why)
