"""Run a graph on sample rows, and refuse it unless it gives the model's own numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from .._utils import Floats
from ._columns import TEXT, GraphColumn, Refusal, stacked
from ._graph import Graph, run
from ._inputs import typed
from ._probing import transformed

# Times a column's largest value. A feature must be right but for rounding, as the slightest error
# can flip a split. A prediction has been through sums in another order.
_FEATURES_DIFFER = 1e-12
_RESULTS_DIFFER = 1e-8


def check_steps(
    graph: Graph, steps: list, outputs: list[list[GraphColumn]], feed: dict, X: Any
) -> Any:
    """Compare the transformers' ``outputs`` in the graph with their own, and return X and those.

    A fault there need not reach the predictions for these rows.
    """
    tables = [X]
    for step in steps:
        X = transformed(step, X, dense=False)
        tables.append(X)
    if not steps or not _differing(graph, outputs[-1], feed, X).any():
        return tables
    for step, columns, table in zip(steps, outputs, tables[1:], strict=True):
        differs = _differing(graph, columns, feed, table)
        if differs.any():
            why = "on X, its graph gives other numbers than it does"
            for name, part, _ in getattr(step, "transformers_", ()):
                if differs[step.output_indices_[name]].any():
                    why += f", in its part {name!r}, {part!r}"
            raise Refusal.of(step, why)


def check_outputs(graph: Graph, estimator: Any, feed: dict, expected: list[Floats]) -> None:
    """Compare the last outputs of the finished graph with the ``expected`` ones."""
    try:
        results = run(graph.model, feed)[-len(expected) :]
    except RuntimeError as error:
        raise ValueError(
            f"ONNX Runtime cannot run the graph of {type(estimator).__name__} ({error}). It must "
            "be version 1.21.1 or later. Of a Pipeline, export the last step alone, as "
            "pipeline[-1]."
        ) from error
    for result, wanted in zip(results, expected, strict=True):
        if not _are_close(result.reshape(wanted.shape), wanted, _RESULTS_DIFFER).all():
            raise Refusal.of(estimator, "on X, the graph gives other predictions than the model")


def _are_close(found: NDArray, expected: NDArray, tolerance: float) -> NDArray:
    scales = np.abs(np.nan_to_num(expected)).max(axis=0)
    return (np.abs(found - expected) <= tolerance * scales) | (np.isnan(found) & np.isnan(expected))


def _differing(graph: Graph, columns: list[GraphColumn], feed: dict, table: Any) -> NDArray:
    """Tell for each column of a step's output whether the graph has other numbers there."""
    cells = table.toarray() if issparse(table) else np.asarray(table)
    if cells.shape[1] != len(columns):
        return np.ones(cells.shape[1], dtype=bool)
    differs = np.zeros(len(columns), dtype=bool)
    values = {i: typed(cells[:, i]) for i, column in enumerate(columns) if column.dtype != TEXT}
    numeric = [i for i in values if values[i].dtype != TEXT]
    if not numeric:
        return differs
    trial = graph.copy()
    numbers = stacked(trial, [columns[i] for i in numeric])
    trial.add_output(trial.new_name("numbers"), numbers, np.float64, len(numeric))
    try:
        (found,) = run(trial.model, feed)
    except RuntimeError:
        return ~differs
    expected = np.column_stack([values[i] for i in numeric]).astype(np.float64)
    are_equal = np.float32(found) == np.float32(expected)  # as the trees read them
    differs[numeric] = ~(are_equal | _are_close(found, expected, _FEATURES_DIFFER)).all(axis=0)
    return differs
