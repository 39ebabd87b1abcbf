"""The columns of a table, and their fitted encodings side by side."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.stats import binom

from .._storage import record
from .._utils import (
    MISSING_TEXT,
    Floats,
    as_mixed_table,
    check_columns,
    check_names_are_there,
    column_names,
    convert,
    from_records,
    is_arrow,
    is_frame,
    is_pandas,
    is_polars,
)
from ._encoding import CONSTANT, ColumnEncoding, PairEncoding, pair_keys
from ._matching import is_blank
from ._reading import NUMBERS, TEXT, Column, is_category, read_column

FROM_DTYPE = "from_dtype"
# More new levels than expected matter from this share of the rows on, and if chance is so unlikely.
_MANY_MORE_UNSEEN = 0.1
_UNLIKELY = 0.01
FEWEST_ODD_CELLS = 5  # cells. Any column brings a new name now and then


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
    for name, cells in named_columns(X, "fit"):
        column = read_column(name, cells, categorical_features is not None and is_category(cells))
        are_numerals = categorical_features is None and column.kind == TEXT and not column.words()
        if not (column.kind == NUMBERS or are_numerals) or "Int128" in str(
            getattr(cells, "dtype", "")
        ):
            return False
    try:
        convert(X, "fit", np.float32)
    except (TypeError, ValueError):  # such as pandas' NA among objects
        return False
    return True


def as_codes(columns: list) -> Floats:
    """Return a table of numbers in which the same rows are equal, and text is whole numbers."""
    return np.column_stack(
        [c.numbers() if c.values is not None else c.levels.codes for c in columns]
    )


@record("encoding")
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

    def on_first_features(self, of_columns: NDArray) -> NDArray:
        """Give each column's value to its first feature, and 0 to all others."""
        values = [
            value * (place == 0)
            for own, value in zip(self.columns, of_columns, strict=True)
            for place in range(len(own.suffixes))
        ]
        return np.array(values + [0] * sum(len(pair.lookup.names) for pair in self.pairs))

    def read(self, X: Any, encoder: Any) -> list[Column | None]:
        """Find the fitted encoder's columns in X, and read them. Those left out give None."""
        is_used = [bool(own.suffixes) and own.parts != [CONSTANT] for own in self.columns]
        owner = type(encoder).__name__
        names = list(getattr(encoder, "feature_names_in_", ()))
        X = from_records(X, names)
        pairs = named_columns(X, owner)
        if names and is_frame(X) and all(isinstance(name, str) for name, _ in pairs):
            check_names_are_there(
                [name for name, used in zip(names, is_used, strict=True) if used], X
            )
            by_name = dict(pairs)
            cells = [by_name.get(name) for name in names] if len(by_name) == len(pairs) else None
        else:
            cells = None
        if cells is None:
            check_columns(encoder, X)
            cells = [own for _, own in pairs]
        nothing = Column.empty(None, NUMBERS, len(pairs[0][1]))
        return [
            own.read(found, not is_frame(X)) if used else nothing if own.suffixes else None
            for own, found, used in zip(self.columns, cells, is_used, strict=True)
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
            if own.words:
                blocks.append(own.words.at(column, folds))
        for pair in self.pairs:
            keys = pair_keys(places[pair.first], places[pair.second], pair.n_places)
            blocks.append(
                pair.lookup.at(pair.lookup.places_of_keys(keys), folds, self.are_held_out)
            )
        return np.concatenate([b.reshape(len(b), -1) for b in blocks], axis=1, dtype=np.float64)

    def surprises(self, columns: list) -> Iterator[str]:
        """Yield a warning for each column that holds much more that is strange than in ``fit``.

        Missing levels matter only in a telling column.
        """
        for own, column in zip(self.columns, columns, strict=True):
            if column is None or self.is_for_training_rows:
                continue
            is_checked = not own.is_literal
            if is_checked and own.zone and not column.zone and not column.is_empty:
                yield (
                    f"The dates in the column {own.name!r} of X have no time zone, and are taken "
                    f"to be in {own.zone}, as in fit. Give them their zone to be sure."
                )
            if column.levels is None:
                continue
            texts, codes = column.levels
            if own.has_categories and not (own.words and own.lookups[0].share_unseen > 0.5):
                lookup = own.lookups[0]
                is_new = own.places(lookup, column) == len(lookup.levels)
                if not lookup.is_telling:
                    is_new &= np.array([text != MISSING_TEXT for text in texts])[codes] & is_checked
                if example := _example_if_many(
                    column, is_new, lookup.share_unseen, FEWEST_ODD_CELLS
                ):
                    yield (
                        f"{is_new.mean():.0%} of these rows have a level of the column "
                        f"{own.name!r} that fit never saw, such as {example}, so their "
                        "predictions are less certain. Spell them as in fit, or if "
                        "new levels are the rule, pass that column as groups= to fit."
                    )
            elif is_checked and column.values is not None:
                is_unread = np.isnan(column.values)
                is_unread[is_unread] = [not is_blank(texts[code]) for code in codes[is_unread]]
                if example := _example_if_many(column, is_unread, own.share_unread):
                    yield (
                        f"{is_unread.mean():.0%} of these rows have a text in the column "
                        f"{own.name!r} that fit never saw and cannot read, such as {example}, so "
                        "they count as missing. Write them as in fit."
                    )

    def for_new_rows(self) -> "TableEncoding":
        """Forget what only the training rows need."""
        columns = [
            replace(
                own,
                lookups=[lookup.for_new_rows() for lookup in own.lookups],
                words=own.words and replace(own.words, by_fold=None),
            )
            for own in self.columns
        ]
        pairs = [replace(pair, lookup=pair.lookup.for_new_rows()) for pair in self.pairs]
        return TableEncoding(columns, pairs, None)


def are_many(n_odd: int, n_rows: int, expected: float, fewest: int) -> bool:
    """Tell whether so many odd cells are far more than the ``expected`` share of the rows."""
    if n_odd < fewest or n_odd / n_rows <= expected + _MANY_MORE_UNSEEN:
        return False
    return bool(binom.sf(n_odd - 1, n_rows, expected) < _UNLIKELY)


def _example_if_many(
    column: Column, is_odd: NDArray, expected: float, fewest: int = 1
) -> str | None:
    """Quote one of the marked cells, if they ``are_many``."""
    if not are_many(is_odd.sum(), len(is_odd), expected, fewest):
        return None
    assert column.levels is not None
    example = column.levels.texts[column.levels.codes[is_odd.argmax()]]
    return "a missing value" if example == MISSING_TEXT else repr(example[:60])
