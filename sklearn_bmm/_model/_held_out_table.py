"""The ``Table`` of a model's own training rows, each for the parts that did not learn from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, as_float32, as_table, indexable, take_rows
from ._corrections import Boosted
from ._dated import Dated
from ._forest import Forest
from ._lines import Lines
from ._model import Model
from ._tables import NewTable
from ._unseen import UnseenRows, missed_bits
from ._unusual import Watched


@dataclass(frozen=True)
class HeldOutTable:
    """The training rows in their order, with any features. A row gets NaN if every member saw it.

    ``bits`` has those of ``UnseenRows`` for each forest, by the identity of its ensemble.
    ``in_fit`` returns the features that the parts learnt from, and ``given`` has the raw rows.
    """

    table: Any
    bits: dict[int, NDArray]
    in_fit: Any = None
    given: Any = None
    is_converted: bool = False

    @classmethod
    def of(cls, model: Model, n_rows: int) -> "HeldOutTable":
        """Find the rows that each member missed. ``with_features`` adds the rest."""
        bits = {_key(forest): _missed(forest, n_rows) for forest in bagged_forests(model)}
        for part in model.walk():
            if isinstance(part, Boosted):  # whose folds took turns to grow a tree
                (forest,), lines = part.forests(), part.lines
                folds = np.arange(len(forest.members)) % len(lines.by_fold)
                bits[_key(forest)] = np.packbits(
                    folds[:, None] == lines.fold_of_row, axis=1, bitorder="little"
                )
        return cls(None, bits)

    def with_features(self, X: Any, in_fit: Callable[[], Any], given: Any) -> "HeldOutTable":
        return replace(self, table=as_table(X, "fit"), in_fit=in_fit, given=given)

    def with_numbers(self, convert: Callable) -> "HeldOutTable":
        plain, held_out = (as_float32(own, "fit") for own in (self.in_fit(), self.table))
        return replace(self, table=convert(plain, held_out), is_converted=True)

    def over_folds(self, model: Any) -> Floats:
        """Ask each of a ``ByFold``'s models about its own test rows."""
        X = self.table if self.is_converted else as_float32(self.table, "fit")
        result = None
        for fold, own in enumerate(model.models):
            rows = np.flatnonzero(model.fold_of_row == fold)
            table = NewTable.of_numbers(X[rows], take_rows(indexable(self.given), rows))
            found = own.predict(table)
            if result is None:
                result = np.full((X.shape[0], *found.shape[1:]), np.nan)
            result[rows] = found
        assert result is not None
        return result

    def over_draws(self, model: Watched, ask: Callable, *mixing: Any, **options: Any) -> Floats:
        """No training row is unusual."""
        return ask(self)

    def sum_of_lines(self, lines: Lines) -> Floats:
        return lines.held_out_sums(self.table)

    def rows_for(self, forest: Forest) -> UnseenRows:
        positions = np.arange(self.table.shape[0])
        return UnseenRows(forest.members, self.table, positions, self.bits[_key(forest)])


def bagged_forests(model: Model) -> list[Forest]:
    """Return those whose members drew their rows."""
    boosted = {
        id(own) for part in model.walk() if isinstance(part, Boosted) for own in part.forests()
    }
    return [forest for forest in model.forests() if id(forest) not in boosted]


def without_forecasts(model: Model) -> Model:
    """No training row lies in the future."""
    return model.mapped(lambda part: part.model if isinstance(part, Dated) else part)


def _key(forest: Forest) -> int:
    return id(forest.members.ensemble)


def _missed(forest: Forest, n_rows: int) -> NDArray:
    is_given = np.ones(n_rows, dtype=bool)
    if forest.trained_on is not None:
        is_given = np.unpackbits(forest.trained_on, count=n_rows).view(bool)
    return missed_bits(forest.members, is_given)
