"""Predict rows from the members of one ensemble that were not trained on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._members import Leaves, Medians, Members, Pooling, pool, training_rows
from .._utils import Floats, Progress, count_rows, groups_by_count, naming_bad_columns, take_rows
from ..aggregation import Aggregator
from ._spread import member_spread
from ._tasks import Task

# With one or two members every alpha gives the same prediction.
FEWEST_MEMBERS = 3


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

    @classmethod
    def given(cls, members: Members, X: Any) -> "UnseenRows":
        with naming_bad_columns(X):
            table = members.checked_table(X, members.ensemble)
        return cls(members, table, np.arange(count_rows(table)))

    @classmethod
    def out_of_bag(cls, members: Members, X: Any) -> "UnseenRows":
        rows = cls.given(members, X)
        bits = [
            np.packbits(np.bincount(seen, minlength=len(rows.positions)) == 0, bitorder="little")
            for seen in training_rows(members.ensemble)
        ]
        return replace(rows, bits=np.array(bits))

    def take(self, positions: NDArray) -> "UnseenRows":
        return replace(self, table=take_rows(self.table, positions), positions=positions)

    def walked(self) -> "UnseenRows":
        """Send the rows down the trees once, for all the poolings that will be tried."""
        leaves = np.array(list(self.members.each_leaves(self.table)), dtype=np.int32).T
        members = self.members
        return replace(
            self,
            members=Leaves(members.ensemble, members.n_outputs, members.owner, {}),
            table=leaves,
        )

    def pooled(self, pooling: Pooling, medians: Medians) -> "UnseenRows":
        trees = pool(self.members.ensemble.estimators_, pooling, medians)
        return replace(self, members=self.members.pooled(trees))

    def informative(self) -> NDArray:
        """Tell which rows enough members have missed for the alphas to differ."""
        if self.bits is None:
            return np.ones(len(self.positions), dtype=bool)
        counts = sum(_unpack(bits, self.positions).astype(int) for bits in self.bits)
        return np.asarray(counts) >= FEWEST_MEMBERS

    def groups(self) -> Iterator[tuple[NDArray, Floats]]:
        """Yield places in ``positions``, and (rows, outputs, k) from their k unseen members."""
        members, places = self.members, np.arange(len(self.positions))
        verbose = self.bits is not None and members.ensemble.verbose
        progress = Progress(f"[{members.owner}] out of bag" if verbose else None, len(places))
        for block, predictions in members.blocks(self.table):
            if self.bits is None:
                yield places[block], predictions
            else:
                unseen = _unpack(self.bits, self.positions[block]).T
                for group, values in _by_number_unseen(predictions, unseen):
                    yield places[block][group], values
            progress.advance(len(predictions))

    def spread(self) -> Floats:
        result = np.full((len(self.positions), self.members.n_outputs, 3), np.nan)
        for places, values in self.groups():
            result[places] = member_spread(values)
        return result

    def predict(self, task: Task, aggregators: list[Aggregator]) -> Floats:
        """Give shape (aggregators, rows, outputs), NaN for a row that every member has seen.

        k of n members are aggregated with alpha * n / k, which keeps the total concentration.
        """
        result = np.full((len(aggregators), len(self.positions), self.members.n_outputs), np.nan)
        for places, values in self.groups():
            for predictions, aggregator in zip(result, aggregators, strict=True):
                alpha = aggregator.alpha * (len(self.members) / values.shape[2])
                predictions[places] = task.combine(
                    replace(aggregator, alpha=alpha, n_jobs=1), values
                )
        return result


def _unpack(bits: NDArray, rows: NDArray) -> NDArray:
    return (bits[..., rows >> 3] >> (rows & 7).astype(np.uint8) & 1).astype(bool)


def _by_number_unseen(predictions: Floats, unseen: NDArray) -> Iterator[tuple[NDArray, Floats]]:
    _, n_outputs, n_members = predictions.shape
    present = np.repeat(unseen, n_outputs, axis=0)
    for group, values in groups_by_count(predictions.reshape(-1, n_members), present):
        yield group[::n_outputs] // n_outputs, values.reshape(-1, n_outputs, values.shape[1])
