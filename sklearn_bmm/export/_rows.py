"""What a ``Forest`` asks of its rows, as a graph. Values are (rows, outputs, k) throughout."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._model import N_DRAWS, Calibration, Filling, Forest, Lines, Model, Trend, Watched, any_in_row
from .._trees import ForestValues, Members, TreeSet
from .._utils import Floats
from ..aggregation import Aggregator
from ._aggregation import aggregated, in_order, mean, probabilities
from ._graph import Graph, Tensor
from ._trees import tree_members


class _Drawn(NamedTuple):
    """A ``table`` in which draws for these ``rows``, of shape (n, 1), follow all rows."""

    table: "GraphTable"
    rows: Tensor
    has_any: Tensor
    is_moved: Tensor


class GraphTable:
    """The ``Table`` of a graph in which ``X`` is the trees' float32 input."""

    def __init__(self, graph: Graph, X: Tensor, n_classes: int) -> None:
        self.graph = graph
        self.n_classes = n_classes
        self.n_rows = graph.Shape(X, end=1)
        # An empty batch gets one row, since it would crash the TopK of ONNX Runtime 1.21.
        n_added = graph.Max(graph.Sub([1], self.n_rows), [0])
        self.doubles = graph.cast(
            graph.Pad(X, graph.Concat([0, 0], n_added, [0], axis=0)), np.float64
        )
        self._rows: dict[int, GraphRows] = {}
        self._sums: dict[int, Tensor] = {}
        self._drawn: _Drawn | None = None

    def rows_for(self, forest: Forest) -> "GraphRows":
        rows = GraphRows(self, forest.members)
        return self._rows.setdefault(id(forest), rows)

    def cells(self, model: Model, features: NDArray) -> Tensor:
        return self.graph.Gather(self.doubles, features[None], axis=1)

    def numbers(self) -> Tensor:
        return self.doubles

    def with_numbers(self, convert: Callable) -> "GraphTable":
        return GraphTable(self.graph, convert(self.doubles, self.doubles), self.n_classes)

    def sums_of_trees(self, trees: TreeSet, X: Tensor, n_sums: int) -> Tensor:
        values = tree_members(self.graph, X.astype(np.float32).astype(np.float64), trees.members)
        return values.reshape(0, 0, -1, n_sums).sum(axis=2, keepdims=False)

    def over_folds(self, model: Any) -> Tensor:
        values, n = model.of_each_fold(self), len(model.models)
        if n == 1:
            return values
        if model.spreads is None:
            return probabilities(self.graph, values, n, self.n_classes, model.aggregator)
        return aggregated(self.graph, values, n, model.aggregator)

    def of_cells(self, model: Watched, formula: Callable) -> Tensor:
        return formula(self.cells(model, model.watch.features))

    def over_draws(
        self,
        model: Watched,
        ask: Callable,
        mix: Callable,
        ask_draws: Callable | None = None,
        only_moved: bool = False,
    ) -> Tensor:
        """Do as ``NewTable`` does. With rows and draws in one table, no tree is doubled."""
        graph = self.graph
        drawn = self._drawn = self._drawn or self._with_draws(model)
        answers = (ask_draws or ask)(drawn.table)
        n_rows = graph.Shape(self.doubles, end=1)
        plain = graph.Slice(ask(drawn.table) if ask_draws else answers, [0], n_rows, [0])

        def mixed() -> Tensor:
            of_draws = graph.Slice(answers, n_rows, [2**62], [0])
            shape = graph.Concat([-1, N_DRAWS], graph.Shape(answers, start=1), axis=0)
            found = graph.ScatterND(plain, drawn.rows, mix(graph.Reshape(of_draws, shape)))
            return graph.Where(drawn.is_moved, found, plain) if only_moved else found

        return graph.branch(drawn.has_any, mixed, plain)

    def _with_draws(self, model: Watched) -> "_Drawn":
        graph, watch = self.graph, model.watch
        cells = self.cells(model, model.watch.features)
        is_unknown, is_moved = watch.unknown(cells)
        rows = graph.NonZero(any_in_row(is_unknown).reshape(-1)).reshape(-1, 1)
        has_any = graph.Greater(graph.Size(rows), 0)

        def expand() -> Tensor:
            own = graph.GatherND(cells, rows), graph.GatherND(is_unknown, rows)
            draws = watch.draws(*own, len(watch.features)).reshape(-1, len(watch.features))
            repeated = graph.Gather(self.doubles, graph.Expand(rows, [1, N_DRAWS]).reshape(-1))
            places = graph.Expand(watch.features, graph.Shape(draws))
            changed = graph.ScatterElements(repeated, places, draws, axis=1)
            return graph.Concat(self.doubles, changed, axis=0)

        table = GraphTable(graph, graph.branch(has_any, expand, self.doubles), self.n_classes)
        return _Drawn(table, rows, has_any, is_moved)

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
