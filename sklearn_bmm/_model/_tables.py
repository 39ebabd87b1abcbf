"""The ``Table`` of new rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._encoding import TableEncoder, encoding_of
from .._trees import TreeSet, is_vote, predict_rows
from .._utils import (
    Floats,
    as_float32,
    as_mixed_table,
    batches,
    check_columns,
    count_rows,
    indexable,
    numeric_columns,
    take_rows,
    warn,
    with_columns,
)
from ..aggregation import class_probabilities, each_output
from ._copula import N_DRAWS
from ._forest import Forest
from ._lines import Lines
from ._model import Model
from ._rows import NewRows
from ._unusual import Watch, Watched, any_in_row

_ROWS_AT_ONCE = 2**13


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
    _unusual: Any = field(default=None, init=False)

    def encoded(self, encoder: TableEncoder) -> "NewTable":
        """Return the table of the encoder's features. Warn once of strange cells."""
        if self._encoded is None:
            encoding = encoding_of(encoder)
            columns = encoding.read(self.X, encoder)
            features = encoding.features(columns)
            self._encoded = NewTable(features, self.n_jobs, self.verbose, given=self.X)
            for message in encoding.surprises(columns):
                warn(message)
        return self._encoded

    def cells(self, model: Model, features: NDArray) -> Floats:
        """Return these features as the model reads them, of shape (rows, 1, features)."""
        return numeric_columns(self._checked_for(model), features)[:, None]

    def _checked_for(self, model: Model) -> Any:
        forest = next(model.forests(), None)
        if forest is None or is_vote(forest.members.ensemble):  # whose table is its predictions
            return self.numbers()
        return self.rows_for(forest).table

    def unusual_rows(self, model: Watched) -> tuple[NDArray, Floats, int]:
        """Return the rows that are not ordinary, their watched cells, and the count of all."""
        if self._unusual is None:
            X, watch = self._checked_for(model), model.watch
            n_rows = count_rows(X)
            rows, cells = [], []
            for block in batches(n_rows, _ROWS_AT_ONCE):
                own = numeric_columns(take_rows(X, block), watch.features)
                found = np.flatnonzero(~watch.is_ordinary(own))
                rows.append(found + block.start)
                cells.append(own[found, None])
            self._unusual = np.concatenate(rows), np.concatenate(cells), n_rows
        return self._unusual

    def of_cells(self, model: Watched, formula: Callable) -> Any:
        """Apply a formula to the watched cells. It must give 0 for an ordinary row."""
        rows, cells, n_rows = self.unusual_rows(model)
        if not len(rows):
            return 0.0
        found = formula(cells)
        result = np.zeros((n_rows, *found.shape[1:]), found.dtype)
        result[rows] = found
        return result

    def over_draws(
        self,
        model: Watched,
        ask: Callable,
        mix: Callable,
        ask_draws: Callable | None = None,
        only_moved: bool = False,
    ) -> Floats:
        """``ask`` about this table. For a row with unknown cells, ``mix`` the answers to its draws.

        ``mix`` takes (rows, draws, outputs, k). ``only_moved`` is as in ``Watch.unknown``.
        """
        result = ask(self)
        rows, cells, _ = self.unusual_rows(model)
        if not len(rows):
            return result
        is_unknown, is_moved = model.watch.unknown(cells)
        places = np.flatnonzero(is_moved if only_moved else any_in_row(is_unknown))
        result = np.array(result)
        for block in batches(len(places), _ROWS_AT_ONCE // N_DRAWS):
            own = places[block]
            drawn = self._drawn(model.watch, rows[own], cells[own], is_unknown[own])
            answers = (ask_draws or ask)(drawn)
            result[rows[own]] = mix(answers.reshape(len(own), N_DRAWS, *answers.shape[1:]))
        return result

    def _drawn(self, watch: Watch, rows: NDArray, cells: Floats, is_unknown: NDArray) -> "NewTable":
        """Return a table with each of these rows once for every draw."""
        most_free = (is_unknown | np.isnan(cells)).sum(axis=2).max()
        changed = is_unknown.any(axis=(0, 1))
        draws = watch.draws(cells, is_unknown, most_free)[..., changed]
        rows = rows.repeat(N_DRAWS)
        X = take_rows(indexable(self.X), rows)
        X = with_columns(X, watch.features[changed], draws.reshape(len(rows), -1))
        given = None if self.given is None else take_rows(indexable(self.given), rows)
        return NewTable(X, self.n_jobs, given=given)

    @classmethod
    def of_numbers(cls, X: Any, given: Any = None) -> "NewTable":
        """Take rows that are checked already. They keep their type."""
        table = cls(X, given=given)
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

    def with_numbers(self, convert: Callable) -> "NewTable":
        """Return the table of what ``convert`` makes of the features, given twice."""
        return NewTable.of_numbers(convert(self.numbers(), self.numbers()))

    def sums_of_trees(self, trees: TreeSet, X: Any, n_sums: int) -> Floats:
        """Add every n-th tree up, giving (rows, outputs, n_sums)."""
        return predict_rows(trees.members, X, partial(_sums, n_sums), self.n_jobs, 0)

    def over_folds(self, model: Any) -> Floats:
        """Predict as a ``ByFold`` does."""
        values = model.of_each_fold(self)
        if values.shape[2] == 1:
            return values
        combine = class_probabilities if model.spreads is None else each_output
        return combine(model.aggregator, values)[..., None]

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


def _sums(n_sums: int, values: Floats) -> Floats:
    """In one layout, so that they round alike in any batch."""
    by_sum = values.reshape(*values.shape[:2], -1, n_sums).swapaxes(2, 3)
    return np.ascontiguousarray(by_sum).sum(axis=3)
