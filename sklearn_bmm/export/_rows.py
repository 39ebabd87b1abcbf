"""What a ``Forest`` asks of its rows, as a graph. Values are (rows, outputs, k) throughout."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._model import Calibration, Filling, Forest, Lines, Trend
from .._trees import ForestValues, Members
from .._utils import Floats
from ..aggregation import Aggregator
from ._aggregation import aggregated, in_order, mean, probabilities
from ._graph import Graph, Tensor
from ._trees import tree_members


class GraphTable:
    """The ``Table`` of a graph in which ``X`` is the trees' float32 input."""

    def __init__(self, graph: Graph, X: Tensor) -> None:
        self.graph = graph
        self.n_rows = graph.Shape(X, end=1)
        # An empty batch gets one row, since it would crash the TopK of ONNX Runtime 1.21.
        n_added = graph.Max(graph.Sub([1], self.n_rows), [0])
        self.doubles = graph.cast(
            graph.Pad(X, graph.Concat([0, 0], n_added, [0], axis=0)), np.float64
        )
        self._rows: dict[int, GraphRows] = {}
        self._sums: dict[int, Tensor] = {}

    def rows_for(self, forest: Forest) -> "GraphRows":
        rows = GraphRows(self, forest.members)
        return self._rows.setdefault(id(forest), rows)

    def unpadded(self, result: Tensor) -> Tensor:
        return self.graph.Slice(result, [0], self.n_rows, [0])

    def sum_of_lines(self, lines: Lines) -> Tensor:
        if id(lines.trend) not in self._sums:
            self._sums[id(lines.trend)] = self.trend_values(lines.trend)
        return self._sums[id(lines.trend)]

    def trend_values(self, trend: Trend) -> Tensor:
        """Do ``Trend.at``."""
        graph = self.graph
        starts, lengths, slopes = trend.pieces()
        firsts = trend.values[:, 0]
        cells = graph.Gather(self.doubles, trend.feature, axis=1)
        cells = self._filled(cells, trend.filling) if trend.filling else cells
        is_missing = graph.Not(graph.Equal(cells, cells))  # older runtimes lack IsNaN in double
        cells = graph.Where(is_missing, trend.knots[:, 0], cells)
        owners = np.arange(len(trend.feature)).repeat(trend.knots.shape[1] - 1)
        runs = graph.Min(
            graph.Max(graph.Sub(graph.Gather(cells, owners, axis=1), starts), 0.0), lengths
        )
        bases = graph.MatMul(graph.cast(is_missing, np.float64), trend.missing - firsts)
        total = graph.Add(graph.Add(graph.MatMul(runs, slopes), bases), firsts.sum(axis=0))
        return graph.Unsqueeze(total, [2])

    def _filled(self, cells: Tensor, filling: Filling) -> Tensor:
        """Do ``Filling.filled``, in a branch that most batches skip."""
        graph = self.graph

        def fill() -> Tensor:
            found = filling.predicted(graph.Unsqueeze(cells, [1]), len(filling.means))
            return graph.Squeeze(found, [1])

        unknown = graph.ReduceSum(graph.cast(~filling.is_inside(cells), np.float64))
        return graph.branch(graph.Greater(unknown, 0.0), fill, cells)


class GraphRows:
    """The ``Rows`` of one forest in a graph."""

    def __init__(self, table: GraphTable, members: Members) -> None:
        self.graph = table.graph
        self._members = members
        self._table = table
        self._built: dict[int, tuple[Any, Tensor]] = {}

    def _once(self, source: Any, build: Callable[[], Tensor]) -> Tensor:
        """The prediction and the quantiles share their trees and their trend."""
        if id(source) not in self._built:
            self._built[id(source)] = source, build()
        return self._built[id(source)][1]

    def _walk(self, node_values: ForestValues | None) -> Tensor:
        """Return the trees' node values, of shape (rows, outputs, trees)."""
        members = self._members.using(node_values)
        return self._once(
            node_values, lambda: tree_members(self.graph, self._table.doubles, members)
        )

    def combined(self, node_values: ForestValues | None, aggregator: Aggregator) -> Tensor:
        members = self._walk(node_values)
        n = len(self._members)
        if self._members.classifies:
            return probabilities(self.graph, members, n, self._members.n_outputs, aggregator)
        return aggregated(self.graph, members, n, aggregator)

    def sum_of_lines(self, trend: Trend) -> Tensor:
        return self._once(trend, lambda: self._table.trend_values(trend))

    def from_spread(
        self, node_values: ForestValues | None, calibration: Calibration, scores: Floats
    ) -> Tensor:
        graph = self.graph
        n = len(self._members)
        members = self._walk(node_values)
        found = centre = mean(graph, members, n)
        deviations = graph.Sub(members, centre)
        sides = (graph.Min, np.minimum), (graph.Max, np.maximum)
        for (one_side, on_that_side), floors in zip(sides, calibration.floors.T, strict=True):
            side = one_side(deviations, 0.0)
            width = graph.Add(graph.Sqrt(mean(graph, graph.Mul(side, side), n)), floors[:, None])
            found = graph.Add(found, graph.Mul(width, on_that_side(scores, 0.0)))
        return found

    def from_ranks(
        self, node_values: ForestValues, calibration: Calibration, scores: Floats
    ) -> Tensor:
        """A quantile is linear in the sorted members, so its weights can be read off unit steps."""
        assert calibration.trees is not None
        graph = self.graph
        n = len(self._members)
        steps = np.repeat(np.triu(np.ones((n + 1, n)))[:, None], len(scores), axis=1)
        unfloored = calibration.trees._replace(floors=np.zeros((len(scores), 2)))
        weights = -np.diff(replace(calibration, trees=unfloored).from_ranks(scores, steps), axis=0)
        constant = calibration.from_ranks(scores, steps[-1:])[0]
        ordered = in_order(graph, self._walk(node_values), n)
        # With no Transpose: ONNX Runtime 1.23 would fuse it into an operator that lacks doubles.
        products = graph.MatMul(graph.Unsqueeze(ordered, [2]), weights.swapaxes(0, 1))
        return graph.Add(graph.Squeeze(products, [2]), constant)
