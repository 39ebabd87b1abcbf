"""The two kinds of ``Table`` that hold numbers: new rows, and a model's own training rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._encoding import TableEncoder, encoding_of
from .._utils import (
    Floats,
    as_float32,
    as_mixed_table,
    as_table,
    batches,
    check_columns,
    count_rows,
    indexable,
    take_rows,
    warn,
)
from ._forest import Forest
from ._lines import Lines
from ._model import Model
from ._rows import NewRows
from ._unseen import UnseenRows, missed_bits


@dataclass
class NewTable:
    """Rows that are not known to be training rows. The first part that reads X checks it.

    ``reader`` is the estimator that knows the columns of X, if those need a check. ``given`` has
    the same rows as the user gave them, if X is derived from those.
    """

    X: Any
    n_jobs: int | None = None
    verbose: int = 0
    reader: Any = None
    given: Any = None
    _checked: Any = field(default=None, init=False)
    _numbers: Any = field(default=None, init=False)
    _encoded: Any = field(default=None, init=False)
    _sums: dict[int, Floats] = field(default_factory=dict, init=False)
    _warned: set[str] = field(default_factory=set, init=False)

    def encoded(self, encoder: TableEncoder, about_uncertainty: bool = False) -> "NewTable":
        """Return the table of the encoder's features. Warn once of strange cells."""
        encoding = encoding_of(encoder)
        if self._encoded is None:
            columns = encoding.read(self.X, encoder)
            features = encoding.features(columns)
            self._encoded = columns, NewTable(features, self.n_jobs, self.verbose, given=self.X)
        columns, table = self._encoded
        for message in encoding.surprises(columns, about_uncertainty):
            if message not in self._warned:
                self._warned.add(message)
                warn(message)
        return table

    @classmethod
    def of_numbers(cls, X: Any) -> "NewTable":
        """Take rows that are checked already. They keep their type."""
        table = cls(X)
        table._checked = table._numbers = X
        return table

    def numbers(self) -> Any:
        """Return the rows as an array or a sparse matrix of float32."""
        if self._numbers is None:
            self._check_columns()
            self._numbers = as_float32(
                self.X, type(self.reader).__name__ if self.reader else "predict"
            )
        return self._numbers

    def as_given(self) -> Any:
        """Return the rows for a user's own estimator."""
        self._check_columns()
        return self.X if self.given is None else self.given

    def _check_columns(self) -> None:
        if self._checked is None and hasattr(self.reader, "n_features_in_"):
            table = as_mixed_table(self.X, "predict")
            check_columns(self.reader, table)
            self._checked = table

    def parts(self, model: Model, n_rows: int) -> Iterator["NewTable"]:
        """Yield tables of at most so many rows, unless metadata may be aligned with them."""
        if forest := next(model.forests(), None):
            X = self.rows_for(forest).table
            if forest.members.params:
                n_rows = count_rows(X)
        else:
            self._check_columns()
            X = indexable(self.X)
        for rows in batches(count_rows(X), n_rows):
            given = None if self.given is None else take_rows(indexable(self.given), rows)
            yield NewTable(take_rows(X, rows), self.n_jobs, self.verbose, given=given)

    def sum_of_lines(self, lines: Lines) -> Floats:
        """A correction may ask for the same lines again."""
        key = id(lines.trend)
        if key not in self._sums:
            table = self.numbers() if self._checked is None else self._checked
            self._sums[key] = lines.trend.at(table)[..., None]
        return self._sums[key]

    def rows_for(self, forest: Forest) -> NewRows:
        members = forest.members
        if self._checked is None:
            self._checked = members.checked_table(self.X, self.reader)
        return NewRows(members, self._checked, self.n_jobs, self.verbose, forest.cache)


@dataclass(frozen=True)
class HeldOutTable:
    """The training rows in their order, with any features. A row gets NaN if every member saw it.

    ``bits`` has those of ``UnseenRows`` for each forest, by the identity of its ensemble.
    """

    table: Any
    bits: dict[int, NDArray]

    @classmethod
    def of(cls, model: Model, n_rows: int) -> "HeldOutTable":
        """Find the rows that each member missed. ``with_features`` adds the rest."""
        return cls(None, {_key(forest): _missed(forest, n_rows) for forest in model.forests()})

    def with_features(self, X: Any) -> "HeldOutTable":
        return replace(self, table=as_table(X, "fit"))

    def sum_of_lines(self, lines: Lines) -> Floats:
        return lines.held_out_sums(self.table)

    def rows_for(self, forest: Forest) -> UnseenRows:
        positions = np.arange(self.table.shape[0])
        return UnseenRows(forest.members, self.table, positions, self.bits[_key(forest)])


def _key(forest: Forest) -> int:
    return id(forest.members.ensemble)


def _missed(forest: Forest, n_rows: int) -> NDArray:
    is_given = np.ones(n_rows, dtype=bool)
    if forest.trained_on is not None:
        is_given = np.unpackbits(forest.trained_on, count=n_rows).view(bool)
    return missed_bits(forest.members, is_given)
