"""Encoders and the imputer, as tables of what the fitted step itself answers.

A missing text arrives as Python spells it: "nan" or "None".
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

from ._columns import TEXT, CannotExport, Column, columns_of, rounded, stacked, working_dtype
from ._graph import Graph, Tensor
from ._probing import input_of_each_output, plain_copy, transformed

ENCODERS = OneHotEncoder, OrdinalEncoder, TargetEncoder


@dataclass
class Lookups:
    """If ``text`` is given, it collects the sources that must be text, and the graph is void."""

    graph: Graph
    has_sample: bool
    text: set[int] | None = None

    def encoded(self, step: Any, columns: list[Column]) -> list[Column]:
        step, graph, found = plain_copy(step), self.graph, []
        for categories in step.categories_:
            _check_kind(categories)
        owners, answers = input_of_each_output(step), _answers(step)
        dtype = answers.dtype if answers.dtype.kind == "f" else np.float64
        for i, (column, categories) in enumerate(zip(columns, step.categories_, strict=True)):
            # Where unknown values are an error, the table lacks their row, and Gather fails too.
            n_rows = len(categories) + (getattr(step, "handle_unknown", None) != "error")
            table = answers[:n_rows][:, np.flatnonzero(owners == i)]
            places, width = graph.Reshape(self._places(column, categories), [-1]), table.shape[1]
            if isinstance(step, OneHotEncoder):
                ones = table @ np.arange(1.0, width + 1)[:, None]
                are_hot = graph.Equal(graph.Gather(ones, places), np.arange(1.0, width + 1))
                found += columns_of(graph.cast(are_hot, np.float64), width, dtype)
            else:
                found += columns_of(graph.Gather(np.float64(table), places), width, dtype)
        return found

    def imputed(self, step: Any, columns: list[Column]) -> list[Column]:
        step, graph, found = plain_copy(step), self.graph, []
        missing, is_mixed = step.missing_values, step.statistics_.dtype == TEXT
        missing = missing if is_mixed or isinstance(missing, Real) else np.nan
        rows = np.full((1, len(columns)), missing, dtype=object if is_mixed else np.float64)
        is_numeric = all(column.dtype != TEXT for column in columns)
        dtype = working_dtype(columns) if is_numeric else np.dtype(np.float64)
        outputs = (
            step.get_feature_names_out(),
            input_of_each_output(step),
            transformed(step, rows)[0],
        )
        for name, i, value in zip(*outputs, strict=True):
            column = self._as_text(columns[i]) if isinstance(value, str) else columns[i]
            is_missing = graph.Equal(self._places(column, np.array([missing], object)), 0)
            if name.startswith("missingindicator_"):
                found += columns_of(graph.cast(is_missing, np.float64), 1, dtype)
                continue
            if column.dtype == TEXT:
                fill, own, sent = np.array(str(value), object), TEXT, TEXT
            else:
                fill, own, sent = rounded(float(value), dtype), dtype, np.dtype(np.float64)
            filled = graph.Where(is_missing, fill, stacked(graph, [column], sent))
            found.append(Column(filled, 0, 1, own, column.source))
        return found

    def _as_text(self, column: Column) -> Column:
        if column.dtype != TEXT:
            if self.text is None or column.source is None:
                raise CannotExport("it was fitted on text, and gets numbers")
            self.text.add(column.source)
        return replace(column, dtype=TEXT)

    def _places(self, column: Column, categories: NDArray) -> Tensor:
        """Give each row's place among the categories, or their number for any other value."""
        graph, cells = self.graph, categories.tolist()
        if column.dtype == TEXT or any(isinstance(cell, str) for cell in cells):
            if len(set(texts := list(map(str, cells)))) < len(texts):
                raise CannotExport("a category is spelled as a missing value is sent")
            values = stacked(graph, [self._as_text(column)], TEXT)
            return graph.looked_up(values, np.array(texts, object), range(len(cells)), len(cells))
        known: dict[Any, int] = {
            c: i for i, c in enumerate(cells) if isinstance(c, Real) and c == c
        }
        if column.dtype.kind in "iu" and all(abs(c) < 2**63 and c == int(c) for c in known):
            keys, values = np.array(list(known), np.int64), stacked(graph, [column], np.int64)
            return graph.looked_up(values, keys, known.values(), len(cells))
        keys, values = np.array(list(known), np.float64), stacked(graph, [column])
        is_single = not (self.has_sample or column.source is None)
        held = keys.astype(np.float32 if is_single else np.float64).tolist()
        if self.text is None and held != list(known):
            raise CannotExport("the input's type rounds its categories; pass X in their own type")
        places = graph.looked_up(values, keys, known.values(), len(cells))
        of_nan = len(cells) - (len(known) < len(cells))  # a missing value sorts last
        return graph.Where(graph.Equal(values, values), places, of_nan)


def _check_kind(categories: NDArray) -> None:
    if categories.dtype.kind in "mMS" or not all(
        isinstance(cell, str | Real) or str(cell) in ("None", "<NA>")
        for cell in categories.tolist()
    ):
        raise CannotExport(f"its categories must be numbers or text; got {categories[:3]!r}")


def _answers(step: Any) -> Any:
    """Encode each feature's categories in turn, and then a value that it has never seen."""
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
    if categories.dtype.kind in "OU" and any(isinstance(cell, str) for cell in categories):
        return "?" + max(map(str, categories), key=len)
    return next(
        value for value in np.arange(len(categories) + 1) + 0.5 if value not in list(categories)
    )
