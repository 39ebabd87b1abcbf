"""The rows that a ``Forest`` is asked about."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._trees import ForestValues, Members, predict_rows
from .._utils import Floats, Reducer
from ..aggregation import Aggregator, compiles
from ._trend import Trend
from ._uncertainty import Calibration


class Rows(Protocol):
    """New rows, out-of-bag rows or the input of a graph. All results are (rows, outputs, k).

    ``node_values`` replace the trees' own predictions, unless they are None.
    """

    def combined(self, node_values: ForestValues | None, aggregator: Aggregator) -> Any:
        """Give the members' BMM, or the class probabilities that come from it."""

    def sum_of_lines(self, trend: Trend) -> Any:
        """Give ``trend.at`` these rows."""


class QuantileRows(Rows, Protocol):
    """Rows that can also do ``Calibration.from_spread`` and ``from_ranks``."""

    def from_spread(
        self, node_values: ForestValues | None, calibration: Calibration, scores: Floats
    ) -> Any: ...

    def from_ranks(
        self, node_values: ForestValues, calibration: Calibration, scores: Floats
    ) -> Any: ...


@dataclass
class NewRows:
    """A checked table, which goes through the members in blocks. ``cache`` is the model's."""

    members: Members
    table: Any
    n_jobs: int | None
    verbose: int
    cache: dict

    def rows_for(self, forest: Any) -> "NewRows":
        """They are also the ``Table`` of their one forest."""
        return self

    def reduced(self, node_values: ForestValues | None, reduce: Reducer | None) -> Floats:
        """Return what ``reduce`` makes of the members, (n_rows, n_outputs, n_members), or those."""
        members = self.members.using(node_values)
        return predict_rows(members, self.table, reduce, self.n_jobs, self.verbose)

    def combined(self, node_values: ForestValues | None, aggregator: Aggregator) -> Floats:
        reduce = partial(self.members.combine, self._laid_out(aggregator))
        return self.reduced(node_values, reduce)[..., None]

    def sum_of_lines(self, trend: Trend) -> Floats:
        return trend.at(self.table)[..., None]

    def from_spread(
        self, node_values: ForestValues | None, calibration: Calibration, scores: Floats
    ) -> Floats:
        return self.reduced(node_values, partial(calibration.from_spread, scores))

    def from_ranks(
        self, node_values: ForestValues, calibration: Calibration, scores: Floats
    ) -> Floats:
        return self.reduced(node_values, partial(calibration.from_ranks, scores))

    def _laid_out(self, aggregator: Aggregator) -> Aggregator:
        """Return an equal aggregator from the cache, which has already laid its draws out.

        NumPy takes longer over that than over one row. It holds a copy of the draws, against which
        an edit in place shows.
        """
        draws = aggregator.weights
        if draws is None or compiles(draws.shape[1], draws):
            return aggregator
        kept = self.cache.get("aggregator")
        if not (kept and kept.alpha == aggregator.alpha and np.array_equal(kept.weights, draws)):
            kept = self.cache["aggregator"] = replace(aggregator, weights=draws.copy())
        return kept
