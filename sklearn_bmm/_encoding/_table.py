"""The columns of a table, and their fitted encodings side by side."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.stats import binom

from .._utils import (
    MISSING_TEXT,
    Floats,
    as_mixed_table,
    check_columns,
    column_names,
    convert,
    is_arrow,
    is_frame,
    is_pandas,
    is_polars,
    warn,
)
from ._encoding import ColumnEncoding, Lookup, PairEncoding, pair_keys
from ._reading import NUMBERS, TEXT, Column, is_category, read_column

FROM_DTYPE = "from_dtype"
# More new levels than expected matter from this share of the rows on, and if chance is so unlikely.
_MANY_MORE_UNSEEN = 0.1
_UNLIKELY = 0.01


def named_columns(X: Any, owner: str) -> list[tuple[Any, Any]]:
    """Check that X is a dense table, and return each column's name, or number, and its cells."""
    if issparse(X):
        raise TypeError(
            f"X must be dense for its categories to be encoded; got a sparse {type(X).__name__}."
        )
    table = as_mixed_table(X, owner)
    if is_pandas(table):
        return list(table.items())
    if is_polars(table) or is_arrow(table):
        cells = table.get_columns() if is_polars(table) else table.columns
        return list(zip(column_names(table), cells, strict=True))
    return list(enumerate(np.asarray(table).T))


def named_categories(categorical_features: Any, names: list) -> NDArray:
    """Check the parameter, and mark the columns that it lists."""
    is_named = np.zeros(len(names), dtype=bool)
    if categorical_features is None or _is_from_dtype(categorical_features):
        return is_named
    listed = np.asarray(categorical_features, dtype=object)
    cells: list = listed.tolist() if listed.ndim == 1 else [None]
    if cells and all(isinstance(cell, bool | np.bool_) for cell in cells):
        if len(cells) == len(names):
            return listed.astype(bool)
    elif all(isinstance(cell, str) and cell in names for cell in cells):
        return np.array([name in cells for name in names])
    elif all(isinstance(cell, int | np.integer) and 0 <= cell < len(names) for cell in cells):
        is_named[cells] = True
        return is_named
    raise ValueError(
        f"categorical_features must be 'from_dtype', None, a mask of {len(names)} booleans, or a "
        f"list of positions or of names among the columns {names}; got {categorical_features!r}."
    )


def _is_from_dtype(categorical_features: Any) -> bool:
    return isinstance(categorical_features, str) and categorical_features == FROM_DTYPE


def training_columns(X: Any, categorical_features: Any, owner: str) -> list[Column]:
    """Read each column in the kind that its type and the parameter give it."""
    pairs = named_columns(X, owner)
    is_named = named_categories(categorical_features, [name for name, _ in pairs])
    columns = []
    for (name, cells), as_text in zip(pairs, is_named.tolist(), strict=True):
        as_text |= _is_from_dtype(categorical_features) and is_category(cells)
        column = read_column(name, cells, as_text)
        if categorical_features is None and column.kind == TEXT and not column.words():
            column = Column(name, NUMBERS, column.numbers())
        columns.append(column)
    return columns


def holds_only_numbers(X: Any, categorical_features: Any) -> bool:
    """Tell whether a forest can take X as it is. It refuses a malformed X in its own words."""
    try:
        table = as_mixed_table(X, "fit")
    except (TypeError, ValueError):
        return True
    names = column_names(table) if is_frame(table) else list(range(table.shape[1]))
    if named_categories(categorical_features, names).any():
        return False
    types = table.dtypes if is_pandas(table) else [getattr(table, "dtype", None)]
    if all(getattr(dtype, "kind", "O") in "biufc" for dtype in types):
        return True
    if any(column.kind != NUMBERS for column in training_columns(X, categorical_features, "fit")):
        return False
    try:
        convert(X, "fit", np.float32)
    except (TypeError, ValueError):  # such as pandas' NA among objects
        return False
    return True


def as_codes(columns: list[Column]) -> Floats:
    """Return a table of numbers in which the same rows are equal, and text is whole numbers."""
    return np.column_stack([c.levels.codes if c.levels else c.numbers() for c in columns])


@dataclass(frozen=True)
class TableEncoding:
    """``fold_of_row`` is for the training rows, and None once they are forgotten."""

    columns: list[ColumnEncoding]
    pairs: list[PairEncoding]
    fold_of_row: NDArray | None
    is_for_training_rows: bool = False  # which get the tables of their folds
    are_held_out: bool = False  # and then lose their own part in a frequent category's mean

    def by_column(self, of_features: Floats) -> Floats:
        """Add up a value of each feature, such as its importance. Two columns share a pair's."""
        owners = [(i, i) for i, own in enumerate(self.columns) for _ in own.suffixes]
        owners += [(pair.first, pair.second) for pair in self.pairs for _ in pair.lookup.names]
        return np.bincount(np.ravel(owners), np.repeat(of_features, 2) / 2, len(self.columns))

    def read(self, X: Any, encoder: Any) -> list[Column | None]:
        """Check X against the fitted encoder, and read its columns. Those left out give None."""
        pairs = named_columns(X, type(encoder).__name__)
        check_columns(encoder, X)
        return [
            own.checked(read_column(own.name, cells, own.kind == TEXT, own.zone))
            if own.suffixes
            else None
            for own, (_, cells) in zip(self.columns, pairs, strict=True)
        ]

    def features(self, columns: list) -> Floats:
        """Return shape (n_rows, n_features)."""
        folds = self.fold_of_row if self.is_for_training_rows else None
        blocks = []
        places = {}
        for i, (own, column) in enumerate(zip(self.columns, columns, strict=True)):
            blocks += own.numbers(column)
            for lookup in own.lookups:
                places[i] = own.places(lookup, column)
                blocks.append(lookup.at(places[i], folds, self.are_held_out))
        for pair in self.pairs:
            keys = pair_keys(places[pair.first], places[pair.second], pair.n_places)
            blocks.append(
                pair.lookup.at(pair.lookup.places_of_keys(keys), folds, self.are_held_out)
            )
        return np.concatenate([b.reshape(len(b), -1) for b in blocks], axis=1, dtype=np.float64)

    def warn_of_new_levels(self, columns: list) -> None:
        """Warn if these rows are less certain than the held-out rows that set the intervals."""
        for own, column in zip(self.columns, columns, strict=True):
            for lookup in (lookup for lookup in own.lookups if lookup.is_telling):
                is_new = own.places(lookup, column) == len(lookup.levels)
                p_value = binom.sf(is_new.sum() - 1, len(is_new), lookup.share_unseen)
                if is_new.mean() > lookup.share_unseen + _MANY_MORE_UNSEEN and p_value < _UNLIKELY:
                    example = column.levels.texts[column.levels.codes[is_new.argmax()]]
                    example = "a missing value" if example == MISSING_TEXT else repr(example)
                    warn(
                        f"{is_new.mean():.0%} of these rows have a level of the column "
                        f"{own.name!r} that fit never saw, such as {example}, so their uncertainty "
                        "is understated. If new levels are the rule, pass that column as groups= "
                        "to fit."
                    )

    def for_new_rows(self) -> "TableEncoding":
        """Forget what only the training rows need."""
        columns = [
            replace(own, lookups=[lookup.for_new_rows() for lookup in own.lookups])
            for own in self.columns
        ]
        pairs = [replace(pair, lookup=pair.lookup.for_new_rows()) for pair in self.pairs]
        return TableEncoding(columns, pairs, None)

    def as_state(self) -> dict[str, Any]:
        """Return arrays and built-in values only, so that a pickle names no private class."""
        columns = [
            _values(own) | {"lookups": list(map(_values, own.lookups))} for own in self.columns
        ]
        pairs = [_values(pair) | {"lookup": _values(pair.lookup)} for pair in self.pairs]
        return {"columns": columns, "pairs": pairs, "fold_of_row": self.fold_of_row}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "TableEncoding":
        columns = [
            ColumnEncoding(**own | {"lookups": [Lookup(**lookup) for lookup in own["lookups"]]})
            for own in state["columns"]
        ]
        pairs = [PairEncoding(**p | {"lookup": Lookup(**p["lookup"])}) for p in state["pairs"]]
        return cls(columns, pairs, state["fold_of_row"])


def _values(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}
