"""The two kinds of ``Table`` that hold numbers: new rows, and a model's own training rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._encoding import TableEncoder, encoding_of
from .._utils import Floats, as_table, batches, count_rows, take_rows, warn
from ._compositions import Additive
from ._model import Forest, Model
from ._rows import NewRows
from ._unseen import UnseenRows, missed_bits


@dataclass
class NewTable:
    """Rows that are not known to be training rows. The first forest that reads X checks it."""

    X: Any
    n_jobs: int | None
    verbose: int
    checked: Any = None
    _encoded: Any = field(default=None, init=False)
    _warned: set[str] = field(default_factory=set, init=False)

    def encoded(self, encoder: TableEncoder, about_uncertainty: bool = False) -> "NewTable":
        """Return the table of the encoder's features. Warn once of strange cells."""
        encoding = encoding_of(encoder)
        if self._encoded is None:
            columns = encoding.read(self.X, encoder)
            self._encoded = columns, NewTable(encoding.features(columns), self.n_jobs, self.verbose)
        columns, table = self._encoded
        for message in encoding.surprises(columns, about_uncertainty):
            if message not in self._warned:
                self._warned.add(message)
                warn(message)
        return table

    def parts(self, model: Model, n_rows: int) -> Iterator["NewTable"]:
        """Yield tables of at most so many rows, unless metadata may be aligned with them."""
        checked = self.X
        for forest in model.forests():
            checked = self.rows_for(forest).table
            n_rows = count_rows(checked) if forest.predictor.members.params else n_rows
        for rows in batches(count_rows(checked), n_rows):
            some = take_rows(checked, rows)
            yield replace(self, X=some, checked=some)

    def sum_of_lines(self, additive: Additive) -> Floats:
        return additive.trend.at(self.X if self.checked is None else self.checked)[..., None]

    def rows_for(self, forest: Forest) -> NewRows:
        members = forest.predictor.members
        if self.checked is None:
            self.checked = members.checked_table(self.X, forest.reader)
        return NewRows(members, self.checked, self.n_jobs, self.verbose, forest.predictor.cache)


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

    def sum_of_lines(self, additive: Additive) -> Floats:
        return additive.held_out_sums(self.table)

    def rows_for(self, forest: Forest) -> UnseenRows:
        positions = np.arange(self.table.shape[0])
        return UnseenRows(forest.predictor.members, self.table, positions, self.bits[_key(forest)])


def _key(forest: Forest) -> int:
    return id(forest.predictor.members.ensemble)


def _missed(forest: Forest, n_rows: int) -> NDArray:
    is_given = np.ones(n_rows, dtype=bool)
    if forest.trained_on is not None:
        is_given = np.unpackbits(forest.trained_on, count=n_rows).view(bool)
    return missed_bits(forest.predictor.members, is_given)
