"""The graph's inputs: one table of numbers, or a tensor for each column."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.compose import ColumnTransformer
from sklearn.utils import check_array

from .._encoding import NUMBERS, ColumnEncoding, TableEncoder, named_columns
from .._encoding import TEXT as TEXT_KIND
from .._utils import MISSING_TEXT, is_polars
from ._columns import TEXT, GraphColumn, Refusal, as_sent
from ._graph import Graph
from ._steps import encoded_inputs, first_reader, parts_of, text_inputs
from ._table_encoder import cells_to_send, needs_text

_LARGEST_EXACT_INTEGER = 2**53  # in a double


@dataclass(frozen=True)
class Inputs:
    """The columns that a model was fitted on, and how each is sent.

    Attributes
    ----------
    names : list of str
    dtypes : dict
        The type of each column that is an input, by its place among ``names``.
    by_column : bool
        Whether each is an input of its own, as it must be if no one type holds them all.
    keeps_float32 : bool
        Whether scikit-learn computes in float32 on such columns of the sample's container.
    encoded : dict
        How a ``TableEncoder`` reads the columns that are sent as it has parsed them.
    """

    names: list[str]
    dtypes: dict[int, np.dtype]
    by_column: bool
    keeps_float32: bool = True
    encoded: dict[int, ColumnEncoding] = field(default_factory=dict)

    @classmethod
    def of(cls, steps: list, X: Any) -> "Inputs":
        """Keep the types of the sample X. Without one, every number is taken for a float32."""
        first = first_reader(steps[0])
        if not hasattr(first, "n_features_in_"):
            raise Refusal.of(steps[0], "it does not say how many columns it takes")
        everything = range(first.n_features_in_)
        names = list(getattr(first, "feature_names_in_", [f"x{i}" for i in everything]))
        encoded = encoded_inputs(steps[0])
        cells = {} if X is None or not encoded else _cells_by_place(X, names, encoded)
        if type(steps[0]) is not TableEncoder:  # beside other steps, numbers keep the sample's type
            encoded = {i: own for i, own in encoded.items() if _is_parsed(own, cells.get(i))}
        parsed = {i: _type_for(own, cells.get(i)) for i, own in encoded.items()}
        if type(steps[0]) is TableEncoder:
            return cls(names, parsed, True, encoded=encoded)
        read = list(everything)
        if type(steps[0]) is ColumnTransformer:
            read = sorted({i for _, _, places in parts_of(first, len(names)) for i in places})
        text = text_inputs(steps[:-1], set())
        if X is None:
            by_column = bool(text or parsed)
            places = read if by_column else everything
            dtypes = {i: TEXT if i in text else np.dtype(np.float32) for i in places}
            return cls(names, dtypes | parsed, by_column, encoded=encoded)

        sample = [_signed(typed(column)) for column in sample_columns(X, names)]
        dtypes = {
            i: TEXT if i in text else column.dtype for i, column in enumerate(sample)
        } | parsed
        for i in read:
            if dtypes[i].kind not in "biufO":
                raise Refusal.of(
                    steps[0],
                    f"it reads {names[i]!r}, which must hold numbers or text; got {dtypes[i]}",
                )
        kinds = {dtype.kind for dtype in dtypes.values()}
        is_one_table = (
            not parsed
            and kinds <= set("biuf")
            and not (
                np.result_type(*set(dtypes.values())).kind == "f" and any(map(_has_ids, sample))
            )
        )
        dtypes = dtypes if is_one_table else {i: dtypes[i] for i in read}
        return cls(names, dtypes, not is_one_table, _keeps_float32(X), encoded)

    def add_to(self, graph: Graph) -> list[Any]:
        """Declare the inputs. Return a column for each of ``names``, or None if it is no input."""
        columns: list[GraphColumn | None] = [None] * len(self.names)
        table = None if self.by_column else graph.add_input("X", self._common, len(self.names))
        for i, dtype in self.dtypes.items():
            seen = np.dtype(np.float64) if dtype == np.float32 and not self.keeps_float32 else dtype
            if table is None:
                columns[i] = GraphColumn(
                    graph.add_input(self.names[i], _sent(dtype), 1), 0, 1, seen, i
                )
            else:
                columns[i] = GraphColumn(table, i, len(self.names), seen, i)
        return columns

    def feed(self, X: Any) -> dict[str, NDArray]:
        """Return the rows of X as a client would send them."""
        tensors = {}
        for i, cells in (
            _cells_by_place(X, self.names, self.encoded) if self.encoded else {}
        ).items():
            own = self.encoded[i]
            tensors[self.names[i]] = cells_to_send(own, own.read(cells), self.dtypes[i])[:, None]
        if len(tensors) == len(self.dtypes):
            return tensors
        sample = sample_columns(X, self.names)
        if not self.by_column:
            return {"X": np.column_stack([typed(cells).astype(self._common) for cells in sample])}
        for i, dtype in self.dtypes.items():
            if i not in self.encoded:
                cells = (
                    np.array(list(map(as_sent, sample[i]))) if dtype == TEXT else typed(sample[i])
                )
                tensors[self.names[i]] = cells.astype(_sent(dtype))[:, None]
        return tensors

    @property
    def _common(self) -> np.dtype:
        return _sent(np.result_type(*set(self.dtypes.values())))


def _cells_by_place(X: Any, names: list[str], places: Iterable[int]) -> dict[int, Any]:
    pairs = named_columns(X, "to_onnx")
    by_name = dict(pairs)
    return {i: by_name[names[i]] if names[i] in by_name else pairs[i][1] for i in places}


def _is_nullable(cells: Any) -> bool:
    """Tell whether it holds integers that may be missing."""
    dtype = getattr(cells, "dtype", getattr(cells, "type", ""))
    n_nulls = getattr(cells, "null_count", 0)
    may_be_null = hasattr(dtype, "na_value") or bool(n_nulls() if callable(n_nulls) else n_nulls)
    return may_be_null and str(dtype).lower().startswith(("int", "uint"))


def _is_parsed(own: ColumnEncoding, cells: Any) -> bool:
    """Tell whether a column cannot be sent as the plain numbers of the sample."""
    if own.kind == TEXT_KIND:
        return needs_text(own) or _is_nullable(cells)
    return own.kind != NUMBERS or own.format is not None


def _type_for(own: ColumnEncoding, cells: Any) -> np.dtype:
    """Send numbers, durations and dates as doubles. Ids are text unless X has them as numbers."""
    if own.kind != TEXT_KIND:
        return np.dtype(np.float64)
    if cells is None or own.public_kind == "ordered":
        return TEXT
    if _is_nullable(cells):  # a double would round long ids
        has_missing = any(MISSING_TEXT in lookup.levels for lookup in own.lookups)
        is_complete = not np.isnan(own.read(cells).numbers()).any()
        return np.dtype(np.int64) if is_complete and not has_missing else TEXT
    array = np.asarray(cells)
    if np.can_cast(array.dtype, np.int64) and array.dtype != bool:
        return np.dtype(np.int64)
    return np.dtype(np.float64) if array.dtype.kind == "f" and not np.isnan(array).all() else TEXT


def _sent(dtype: np.dtype) -> np.dtype:
    """Return the type of the tensor, among the few that every runtime's clients know."""
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype(np.int64) if dtype.kind in "iu" and dtype != np.uint64 else dtype


def _signed(column: NDArray) -> NDArray:
    """Return unsigned integers as int64, which more clients know, unless they are too large."""
    return column.astype(np.int64) if column.dtype == np.uint64 and column.max() < 2**63 else column


def _has_ids(column: NDArray) -> bool:
    """Tell whether it has integers that a double would round."""
    return column.dtype.kind in "iu" and bool(abs(column).max() > _LARGEST_EXACT_INTEGER)


def _keeps_float32(X: Any) -> bool:
    """Some versions of scikit-learn do not see the types of a polars frame, so ask this one."""
    if not is_polars(X):
        return True
    frame = type(X)({"x": np.zeros(1, np.float32)})
    return bool(check_array(frame, dtype=[np.float64, np.float32]).dtype == np.float32)


def sample_columns(X: Any, names: list[str]) -> list[NDArray]:
    """Return the columns of X in the order of ``fit``."""
    if not hasattr(X, "columns"):
        table = (
            X.toarray() if issparse(X) else np.asarray(X, object if isinstance(X, list) else None)
        )
        return list(table.T)
    given = list(getattr(X, "column_names", X.columns))
    has_names = set(names) <= set(given)
    if not has_names and len(given) != len(names):
        raise ValueError(
            f"X must have the columns that the model was fitted on, {names}; got {given}."
        )
    return [_as_array(X[name]) for name in (names if has_names else given)]


def _as_array(column: Any) -> NDArray:
    """A nullable pandas column of integers or flags becomes doubles, which can carry NaN."""
    dtype = getattr(column, "dtype", None)
    is_nullable = hasattr(dtype, "na_value") and getattr(dtype, "kind", "O") in "biu"
    return column.to_numpy(np.float64, na_value=np.nan) if is_nullable else np.asarray(column)


def typed(column: NDArray) -> NDArray:
    """Return objects as numbers if they can be, and otherwise as they are."""
    if column.dtype.kind not in "OUS":
        return column
    if any(isinstance(cell, str | bytes) for cell in column):
        return column.astype(object)
    numbers = np.array([np.nan if as_sent(cell) in ("None", "nan") else cell for cell in column])
    return numbers if numbers.dtype.kind in "biuf" else column
