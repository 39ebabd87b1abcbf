"""The graph's inputs: one table of numbers, or a tensor for each column."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from ._columns import TEXT, Column, columns_of
from ._graph import Graph

_LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True)
class Inputs:
    """``dtypes`` has the type of each column that is an input, by its place among ``names``."""

    names: list[str]
    dtypes: dict[int, np.dtype]
    by_column: bool

    @classmethod
    def assumed(cls, names: list[str], read: set[int], text: set[int]) -> "Inputs":
        """Without a sample, every number is taken for a float32."""
        places = sorted(read) if text else range(len(names))
        dtypes = {i: TEXT if i in text else np.dtype(np.float32) for i in places}
        return cls(names, dtypes, bool(text))

    @classmethod
    def like(
        cls, sample: list[NDArray], names: list[str], read: set[int], text: set[int]
    ) -> "Inputs":
        """Keep the sample's types, and part its columns if one type would lose something."""
        sample = list(map(typed, sample))
        dtypes = {i: TEXT if i in text else column.dtype for i, column in enumerate(sample)}
        for i in read:
            if dtypes[i].kind not in "biufO":
                raise ValueError(
                    f"X must hold numbers or text in the columns that are read; got {dtypes[i]} in "
                    f"{names[i]!r}. Turn it into numbers before the Pipeline."
                )
        kinds = {dtype.kind for dtype in dtypes.values()}
        has_ids = any(
            c.dtype.kind in "iu" and abs(c).max() > _LARGEST_EXACT_INTEGER for c in sample
        )
        if kinds <= set("biuf") and not (has_ids and "f" in kinds):
            return cls(names, dtypes, by_column=False)
        return cls(names, {i: dtypes[i] for i in sorted(read)}, by_column=True)

    def add_to(self, graph: Graph) -> list[Any]:
        """Give a column for each of ``names``, and None for one that is no input."""
        if self.by_column:
            each = self.dtypes.items()
            tensors = {i: graph.add_input(self.names[i], _sent(own), 1) for i, own in each}
            found = {i: Column(tensors[i], 0, 1, own, i) for i, own in each}
            return [found.get(i) for i in range(len(self.names))]
        table = graph.add_input("X", self._common, len(self.names))
        columns = columns_of(table, len(self.names), self._common)
        return [replace(own, dtype=self.dtypes[i], source=i) for i, own in enumerate(columns)]

    def feed(self, sample: list[NDArray]) -> dict[str, NDArray]:
        if not self.by_column:
            return {"X": np.column_stack(list(map(typed, sample))).astype(self._common)}
        found = {}
        for i, dtype in self.dtypes.items():
            cells = sample[i].astype(object).astype(str) if dtype == TEXT else typed(sample[i])
            found[self.names[i]] = cells.astype(_sent(dtype))[:, None]
        return found

    @property
    def _common(self) -> np.dtype:
        return _sent(np.result_type(*set(self.dtypes.values())))


def _sent(dtype: np.dtype) -> np.dtype:
    """Give the type of the tensor, among the few that every runtime's clients know."""
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype(np.int64) if dtype.kind in "iu" else dtype


def sample_columns(X: Any, names: list[str]) -> list[NDArray]:
    """Give the columns of X in the order of ``fit``."""
    if not hasattr(X, "columns"):
        table = (
            X.toarray() if issparse(X) else np.asarray(X, object if isinstance(X, list) else None)
        )
        return list(table.T)
    own = list(getattr(X, "column_names", X.columns))
    if set(names) <= set(own):
        return [np.asarray(X[name]) for name in names]
    if len(own) != len(names):
        raise ValueError(
            f"X must have the columns that the model was fitted on, {names}; got {own}."
        )
    return [np.asarray(X[name]) for name in own]


def typed(column: NDArray) -> NDArray:
    """Objects are numbers if they can be, and text otherwise."""
    if column.dtype.kind not in "OUS":
        return column
    if any(isinstance(cell, str | bytes) for cell in column):
        return column.astype(object)
    numbers = np.array([np.nan if str(cell) in ("None", "<NA>") else cell for cell in column])
    return numbers if numbers.dtype.kind in "biuf" else column
