"""Predict rows from the members of one ensemble that were not trained on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._trees import Bootstraps, ForestValues, Members, NodeValues
from .._utils import (
    BoundedCache,
    Floats,
    Progress,
    batches,
    count_rows,
    groups_by_count,
    naming_bad_columns,
    take_rows,
)
from ..aggregation import Aggregator
from ._trend import Trend

# Places of rows, and (rows, outputs, k) from the k members that missed each of them.
Groups: TypeAlias = Iterator[tuple[NDArray, Floats]]

# With one or two members every alpha gives the same prediction.
FEWEST_MEMBERS = 3
_ROWS_AT_ONCE = 4096  # so that the bits are never unpacked for all rows and members


@dataclass(frozen=True)
class UnseenRows:
    """The rows of ``table``; without ``bits``, no member has seen any of them.

    ``bits`` has a row for each member, with a bit that is set for each training row that it missed.
    ``positions`` says which of those rows the table holds.
    """

    members: Members
    table: Any
    positions: NDArray
    bits: NDArray | None = None
    # By row and output, what leaving the row's target out of a trend changes in its sum of lines.
    left_out_shifts: Floats | float = 0.0

    @classmethod
    def given(cls, members: Members, X: Any) -> "UnseenRows":
        """Take rows that no member was trained on."""
        with naming_bad_columns(X):
            table = members.checked_table(X, members.ensemble)
        return cls(members, table, np.arange(count_rows(table)))

    @classmethod
    def out_of_bag(cls, members: Members, X: Any, samples: Bootstraps) -> "UnseenRows":
        """Take the ensemble's own training rows."""
        bits = [np.packbits(counts == 0, bitorder="little") for counts in samples.counts()]
        return replace(cls.given(members, X), bits=np.array(bits))

    @classmethod
    def beside(cls, members: Members, X: Any, trained_on: NDArray) -> "UnseenRows":
        """Take any rows, of which the ensemble was given those marked as ``trained_on``."""
        return replace(cls.given(members, X), bits=missed_bits(members, trained_on))

    def rows_for(self, forest: Any) -> "UnseenRows":
        """They are also the ``Table`` of their one forest."""
        return self

    def take(self, positions: NDArray) -> "UnseenRows":
        """Return some of the rows. It must hold all of them so far."""
        return replace(self, table=take_rows(self.table, positions), positions=positions)

    def missed(self, places: Any) -> NDArray:
        """Return whether each member missed each of these rows, of shape (n_members, n_places)."""
        rows = self.positions[places]
        if self.bits is None:
            return np.ones((len(self.members), len(rows)), dtype=bool)
        return (self.bits[:, rows >> 3] >> (rows & 7).astype(np.uint8) & 1).astype(bool)

    def informative(self) -> NDArray:
        """Tell which rows enough members have missed for the alphas to differ."""
        return (self.counts() >= FEWEST_MEMBERS) | (self.bits is None)

    def counts(self) -> NDArray:
        """Give the number of members that missed each row."""
        blocks = batches(len(self.positions), _ROWS_AT_ONCE)
        return np.concatenate([self.missed(block).sum(axis=0) for block in blocks])

    def progress(self) -> Progress:
        """Return a report of progress, which is silent unless the ensemble is verbose."""
        verbose = self.bits is not None and self.members.ensemble.verbose
        return Progress(
            f"[{self.members.owner}] out of bag" if verbose else None, len(self.positions)
        )

    def groups(self, node_values: list[NodeValues] | None = None) -> Groups:
        """Yield the places of rows that equally many members missed, with those members' values."""
        places = np.arange(len(self.positions))
        progress = self.progress()
        for block, predictions in self.members.using(node_values).blocks(self.table):
            if self.bits is None:
                yield places[block], predictions
            else:
                for group, values in _by_number_unseen(predictions, self.missed(block).T):
                    yield places[block][group], values
            progress.advance(len(predictions))

    def combined(self, node_values: ForestValues | None, aggregator: Aggregator) -> Floats:
        """Do as ``Rows`` does, with NaN for a row that every member has seen."""
        result = np.full((len(self.positions), self.members.n_outputs), np.nan)
        for places, values in self.groups(node_values):
            rescaled = for_some_members(aggregator, values.shape[2], len(self.members))
            result[places] = self.members.combine(rescaled, values)
        return result[..., None]

    def quantiles(self, levels: list[float], node_values: list[NodeValues] | None = None) -> Floats:
        """Return the members' values nearest to these levels, as (n_levels, n_rows, n_outputs)."""
        result = np.full((len(self.positions), self.members.n_outputs, len(levels)), np.nan)
        for places, values in self.groups(node_values):
            ranks = np.rint(np.multiply(levels, values.shape[2] - 1)).astype(int)
            result[places] = np.sort(values, axis=2)[..., ranks]
        return np.ascontiguousarray(result.transpose(2, 0, 1))

    def sum_of_lines(self, trend: Trend) -> Floats:
        return (trend.at(self.table) + self.left_out_shifts)[..., None]


def missed_bits(members: Members, trained_on: NDArray) -> NDArray:
    """Return the ``bits`` of ``UnseenRows``, for an ensemble that was given the marked rows."""
    samples = Bootstraps(members, None, np.ones(trained_on.sum()), BoundedCache(0))
    bits = []
    for counts in samples.counts():
        is_missed = ~trained_on
        is_missed[trained_on] = counts == 0
        bits.append(np.packbits(is_missed, bitorder="little"))
    return np.array(bits)


def for_some_members(aggregator: Aggregator, k: int, n: int) -> Aggregator:
    """k of n members are aggregated with alpha * n / k, which keeps the total concentration."""
    return replace(aggregator, alpha=aggregator.alpha * (n / k), n_jobs=1)


def _by_number_unseen(predictions: Floats, unseen: NDArray) -> Groups:
    """Group (n_rows, n_outputs, n_members) by the count of ``unseen``, (n_rows, n_members)."""
    _, n_outputs, n_members = predictions.shape
    present = np.repeat(unseen, n_outputs, axis=0)
    for group, values in groups_by_count(predictions.reshape(-1, n_members), present):
        yield group[::n_outputs] // n_outputs, values.reshape(-1, n_outputs, values.shape[1])
