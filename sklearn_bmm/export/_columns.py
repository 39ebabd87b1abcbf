"""The columns that pass from step to step, which need not share a type."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from .._utils import is_pandas_na
from ._graph import Graph, Tensor

TEXT = np.dtype(object)


class CannotExport(Exception):
    """Why a step has no exact graph. It is caught where the step's name is known."""


class Refusal(ValueError):
    """The error that users get for that."""

    @classmethod
    def of(cls, step: Any, why: Any) -> "Refusal":
        return cls(
            f"to_onnx cannot convert the step {type(step).__name__}: {why}. Export the last step "
            "alone, as pipeline[-1], and give it the transformed columns."
        )


@dataclass(frozen=True)
class GraphColumn:
    """Column ``index`` of a (rows, ``width``) tensor. ``dtype`` is what scikit-learn would see.

    ``source`` is the column of the pipeline's input that it still is, if any.
    ``missing_texts`` are those that an imputer has taken for a missing value.
    """

    tensor: Tensor
    index: int
    width: int
    dtype: np.dtype
    source: int | None = None
    missing_texts: frozenset[str] = frozenset()


def as_sent(cell: Any) -> str:
    """Return the text that a client sends for a cell. scikit-learn tells None from other gaps."""
    return "nan" if is_pandas_na(cell) else str(cell)


def columns_of(tensor: Tensor, width: int, dtype: Any) -> list[GraphColumn]:
    """Return each column of a tensor of shape (rows, width)."""
    return [GraphColumn(tensor, index, width, np.dtype(dtype)) for index in range(width)]


def working_dtype(columns: list[GraphColumn]) -> np.dtype:
    """Give the type in which a transformer computes: float32 stays, and all else is double."""
    if any(column.dtype == TEXT for column in columns):
        raise CannotExport("it gets text, which only an encoder or an imputer can take")
    is_single = np.result_type(*{column.dtype for column in columns}) == np.float32
    return np.dtype(np.float32 if is_single else np.float64)


def stacked(graph: Graph, columns: list[GraphColumn], dtype: Any = np.float64) -> Tensor:
    """Give (rows, columns), with one node for all the neighbours that share a tensor."""
    parts = []
    for tensor, group in groupby(columns, lambda column: column.tensor.name):
        neighbours = list(group)
        indices = [column.index for column in neighbours]
        is_whole = indices == list(range(neighbours[0].width))
        part = neighbours[0].tensor if is_whole else graph.Gather(tensor, indices, axis=1)
        parts.append(part if dtype == TEXT else graph.cast(part, dtype))
    return graph.Concat(*parts, axis=1) if len(parts) > 1 else parts[0]


def rounded(values: Any, dtype: np.dtype) -> Any:
    """Round doubles, in an array or a tensor, as storing them in ``dtype`` would."""
    if dtype != np.float32:
        return values
    if isinstance(values, Tensor):
        return values.graph.cast(values.graph.cast(values, np.float32), np.float64)
    return np.float64(np.float32(values))
