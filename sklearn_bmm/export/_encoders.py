"""Encoders and the imputer, as tables of what the fitted step itself answers.

A tensor of text has no missing value, so one arrives as "nan", or as "None" for a None.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

from ._columns import (
    TEXT,
    CannotExport,
    GraphColumn,
    as_sent,
    columns_of,
    rounded,
    stacked,
    working_dtype,
)
from ._graph import Graph, Tensor
from ._probing import input_of_each_output, plain_copy, transformed

ENCODERS = OneHotEncoder, OrdinalEncoder, TargetEncoder


def has_text(categories: NDArray) -> bool:
    return any(isinstance(cell, str) for cell in categories.tolist())


@dataclass(frozen=True)
class Lookups:
    """Add an encoder or an imputer to the graph. Each method returns the step's output columns."""

    graph: Graph
    has_sample: bool

    def encoded(self, step: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
        """Look each cell up among its feature's categories, and take that row of the answers."""
        step = plain_copy(step)
        graph = self.graph
        for column, categories in zip(columns, step.categories_, strict=True):
            _check_categories(categories, column)
        features = input_of_each_output(step)
        node_values = _answers(step)
        dtype = node_values.dtype if node_values.dtype.kind == "f" else np.float64
        outputs = []
        for i, (column, categories) in enumerate(zip(columns, step.categories_, strict=True)):
            # Where unknown values are an error, the table lacks their row, and Gather fails too.
            n_rows = len(categories) + (getattr(step, "handle_unknown", None) != "error")
            table = node_values[:n_rows][:, np.flatnonzero(features == i)]
            width = table.shape[1]
            places = graph.Reshape(self._places(column, categories.tolist()), [-1])
            if isinstance(step, OneHotEncoder):  # only the number of the hot column is stored
                numbers = np.arange(1.0, width + 1)
                are_hot = graph.Equal(graph.Gather(table @ numbers[:, None], places), numbers)
                outputs += columns_of(graph.cast(are_hot, np.float64), width, dtype)
            else:
                outputs += columns_of(graph.Gather(np.float64(table), places), width, dtype)
        return outputs

    def imputed(self, step: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
        """Ask the imputer about a row of missing values, and put its answers where those are."""
        step = plain_copy(step)
        graph = self.graph
        has_objects = step.statistics_.dtype == TEXT
        marker = step.missing_values
        probe = marker if has_objects or isinstance(marker, Real) else np.nan
        row = np.full((1, len(columns)), probe, dtype=object if has_objects else np.float64)
        is_numeric = all(column.dtype != TEXT for column in columns)
        dtype = working_dtype(columns) if is_numeric else np.dtype(np.float64)
        names = step.get_feature_names_out()
        outputs = []
        for name, i, fill in zip(
            names, input_of_each_output(step), transformed(step, row)[0], strict=True
        ):
            column = columns[i]
            markers = _markers(marker, column, dtype)
            is_missing = graph.Less(self._places(column, markers), len(markers))
            if name.startswith("missingindicator_"):
                outputs += columns_of(graph.cast(is_missing, np.float64), 1, dtype)
            elif column.dtype == TEXT:
                filled = graph.Where(
                    is_missing, np.array(str(fill), object), stacked(graph, [column], TEXT)
                )
                taken = frozenset(as_sent(cell) for cell in markers if not isinstance(cell, str))
                outputs.append(GraphColumn(filled, 0, 1, TEXT, column.source, taken - {fill}))
            else:
                # Text among numbers can only be an unknown category to an encoder, as NaN is.
                value = np.nan if isinstance(fill, str) else rounded(float(fill), dtype)
                filled = graph.Where(is_missing, value, stacked(graph, [column]))
                has_ids = (
                    isinstance(fill, str)
                    and column.dtype.kind in "iu"
                    and not isinstance(marker, int)
                )
                outputs.append(
                    column if has_ids else GraphColumn(filled, 0, 1, dtype, column.source)
                )
        return outputs

    def _places(self, column: GraphColumn, categories: list) -> Tensor:
        """Return each row's place among the categories, or their number for any other value."""
        graph = self.graph
        unknown = len(categories)
        if column.dtype == TEXT:
            # Both spellings, which differ for pandas.NA.
            places = {
                text: i for i, cell in enumerate(categories) for text in (str(cell), as_sent(cell))
            }
            texts = np.array(list(places), object)
            return graph.looked_up(stacked(graph, [column], TEXT), texts, places.values(), unknown)
        if any(isinstance(cell, str) for cell in categories):
            raise CannotExport("it was fitted on text, and gets numbers")
        known: dict[Any, int] = {c: i for i, c in enumerate(categories) if _is_number(c) and c == c}
        whole = np.iinfo(np.uint64 if column.dtype == np.uint64 else np.int64)
        if column.dtype.kind in "iu" and all(
            whole.min <= c <= whole.max and c == int(c) for c in known
        ):
            keys = np.array(list(known), whole.dtype).view(np.int64)  # they wrap as the cast does
            return graph.looked_up(
                stacked(graph, [column], np.int64), keys, known.values(), unknown
            )
        keys = np.array(list(known), np.float64)
        is_rounded_input = not self.has_sample and column.source is not None
        if keys.astype(np.float32 if is_rounded_input else np.float64).tolist() != list(known):
            raise CannotExport("the input's type rounds its categories; pass X in their own type")
        values = stacked(graph, [column])
        place_of_nan = unknown - (len(known) < len(categories))  # a missing value sorts last
        places_of_numbers = graph.looked_up(values, keys, known.values(), unknown)
        return graph.Where(graph.Equal(values, values), places_of_numbers, place_of_nan)


def _markers(missing_values: Any, column: GraphColumn, dtype: np.dtype) -> list:
    """Return the cells of this column that an imputer which computes in ``dtype`` replaces."""
    if as_sent(missing_values) != str(missing_values):  # pandas.NA stands for every kind
        return [None, missing_values]
    if isinstance(missing_values, str) and column.dtype != TEXT:
        return []
    # NumPy compares float32 cells with a Python float in float32.
    if dtype == np.float32 and isinstance(missing_values, Real):
        cell = np.array([missing_values], dtype)
        return cell.tolist() if (cell == missing_values).all() else [missing_values]
    return [missing_values]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, Real | np.bool_)


def _check_categories(categories: NDArray, column: GraphColumn) -> None:
    cells = categories.tolist()
    are_plain = all(
        isinstance(c, str) or _is_number(c) or as_sent(c) in ("None", "nan") for c in cells
    )
    if categories.dtype.kind in "mMS" or not are_plain:
        raise CannotExport(f"its categories must be numbers or text; got {categories[:3]!r}")
    missing = {"nan", *column.missing_texts, *(as_sent(c) for c in cells if not isinstance(c, str))}
    if clashes := missing.intersection(c for c in cells if isinstance(c, str)):
        raise CannotExport(
            f"its category {min(clashes)!r} is spelled as a missing value is sent; rename it"
        )


def _answers(step: Any) -> Any:
    """Encode each feature's categories in turn, and then a value that it has never seen.

    Row r of the result has, for every feature, the output for its r-th category.
    """
    n_rows = max(map(len, step.categories_)) + 1
    rows = np.empty((n_rows, len(step.categories_)), dtype=object)
    for column, categories in zip(rows.T, step.categories_, strict=True):
        column[:] = categories[0]
        column[: len(categories)] = categories
        if getattr(step, "handle_unknown", None) != "error":
            column[len(categories)] = _unknown(categories)
    if not isinstance(step, OneHotEncoder):
        return transformed(step, rows)
    step.sparse_output = True
    return csr_array(transformed(step, rows, dense=False))


def _unknown(categories: NDArray) -> Any:
    """Return a value of the categories' kind that is none of them."""
    if has_text(categories):
        return "?" + max(map(str, categories), key=len)
    halves = np.arange(len(categories) + 1) + 0.5
    return next(value for value in halves if value not in list(categories))
