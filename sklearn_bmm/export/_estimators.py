"""The outputs of a fitted regressor or classifier. Values are (rows, outputs, k) throughout."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._members import Answer, Members, Pooling, Trend
from .._tuning import DETRENDED, ERRORS, SPREAD, Calibration
from .._utils import Floats
from ..aggregation import Aggregator
from ._aggregation import aggregated, in_order, mean, probabilities
from ._graph import Graph
from ._trees import tree_members


class Outputs:
    """Adds a model's outputs to a graph in which ``X`` names its float32 input."""

    def __init__(self, graph: Graph, X: str, model: Any, members: Members) -> None:
        self._graph, self._model, self._members = graph, model, members
        self._X, self._doubles = X, graph.cast(X, np.float64)
        self._walks: dict[Pooling, str] = {}
        self._trend: Trend | None = model._trend
        self._level = self._trend_values(self._trend) if self._trend else None
        draws = model.draws_ if model.method_ == "sample" else None
        self._aggregator = Aggregator(model.alpha_, model.method_, weights=draws)
        self._shape = () if members.n_outputs == 1 else (members.n_outputs,)

    def add_classes(self) -> None:
        graph, classes = self._graph, np.array(self._model.classes_.tolist())
        members, n = self._pooled(self._model._pooling), len(self._members)
        found = probabilities(graph, members, n, len(classes), self._aggregator)
        classes = classes.astype(object) if classes.dtype.kind in "US" else classes
        graph.add_output("label", graph.Gather(classes, graph.ArgMax(found, axis=1)), classes.dtype)
        graph.add_output("probabilities", found, np.float64, len(classes))

    def add_prediction(self) -> None:
        prediction = self._predicted(self._model._pooling, self._aggregator)
        self._graph.add_output("prediction", prediction, np.float64, *self._shape)

    def add_quantiles(self, calibration: Calibration, levels: Floats, shape: tuple) -> None:
        graph, bases, scores = (
            self._graph,
            np.array(calibration.bases),
            calibration.scores_at(levels),
        )
        found: Any = self._by_ranks(calibration, scores) if calibration.trees else 0.0
        if SPREAD in bases:
            found = graph.Where(
                (bases == SPREAD)[:, None], self._by_spread(calibration, scores), found
            )
        if self._level:
            found = self._plus(found, self._level, np.isin(bases, [SPREAD, DETRENDED]))
        if calibration.trees and ERRORS in bases:
            alpha, *pooling = calibration.trees["centre"]
            centre = self._predicted(Pooling(*pooling), Aggregator(alpha, "sample"))
            found = self._plus(found, centre, bases == ERRORS)
        found = self._clipped(found, calibration.limits.T)
        graph.add_output("quantiles", found, np.float64, *self._shape, *shape)

    def _walk(self, answers: list[Answer] | None) -> str:
        return tree_members(self._graph, self._doubles, self._members, answers)

    def _pooled(self, pooling: Pooling) -> str:
        if pooling not in self._walks:
            self._walks[pooling] = self._walk(self._model._answers(pooling))
        return self._walks[pooling]

    def _predicted(self, pooling: Pooling, aggregator: Aggregator) -> str:
        found = aggregated(self._graph, self._pooled(pooling), len(self._members), aggregator)
        if self._trend is None:
            return found
        return self._clipped(self._graph.Add(found, self._level), self._trend.limits)

    def _clipped(self, values: str, limits: Floats) -> str:
        return self._graph.Min(self._graph.Max(values, limits[0, :, None]), limits[1, :, None])

    def _plus(self, values: str, addend: str, outputs: Any) -> str:
        return self._graph.Add(values, self._graph.Mul(addend, 1.0 * outputs[:, None]))

    def _trend_values(self, trend: Trend) -> str:
        graph, (starts, lengths, slopes), firsts = self._graph, trend.pieces(), trend.values[:, 0]
        is_missing = graph.IsNaN(graph.Gather(self._X, trend.feature, axis=1))
        cells = graph.Gather(self._doubles, trend.feature, axis=1)
        cells = graph.Where(is_missing, trend.knots[:, 0], cells)
        owners = np.arange(len(trend.feature)).repeat(trend.knots.shape[1] - 1)
        runs = graph.Min(
            graph.Max(graph.Sub(graph.Gather(cells, owners, axis=1), starts), 0.0), lengths
        )
        bases = graph.MatMul(graph.cast(is_missing, np.float64), trend.missing - firsts)
        total = graph.Add(graph.Add(graph.MatMul(runs, slopes), bases), firsts.sum(axis=0))
        return graph.Unsqueeze(total, [2])

    def _by_spread(self, calibration: Calibration, scores: Floats) -> str:
        graph, n = self._graph, len(self._members)
        members = self._pooled(self._model._pooling.unpooled(has_trend=self._trend is not None))
        found = centre = mean(graph, members, n)
        deviations = graph.Sub(members, centre)
        sides = (graph.Min, np.minimum), (graph.Max, np.maximum)
        for (one_side, own_scores), floors in zip(sides, calibration.floors.T, strict=True):
            side = one_side(deviations, 0.0)
            width = graph.Add(graph.Sqrt(mean(graph, graph.Mul(side, side), n)), floors[:, None])
            found = graph.Add(found, graph.Mul(width, own_scores(scores, 0.0)))
        return found

    def _by_ranks(self, calibration: Calibration, scores: Floats) -> str:
        """A quantile is linear in the sorted members, so its weights can be read off unit steps."""
        assert calibration.trees is not None
        graph, n = self._graph, len(self._members)
        steps = np.repeat(np.triu(np.ones((n + 1, n)))[:, None], len(scores), axis=1)
        unfloored = calibration.trees | {"floors": np.zeros((len(scores), 2))}
        weights = -np.diff(replace(calibration, trees=unfloored).from_ranks(scores, steps), axis=0)
        constant = calibration.from_ranks(scores, steps[-1:])[0]
        ordered = in_order(graph, self._walk(self._model._quantile_answers(calibration.trees)), n)
        # With no Transpose: ONNX Runtime 1.23 would fuse it into an operator that lacks doubles.
        products = graph.MatMul(graph.Unsqueeze(ordered, [2]), weights.swapaxes(0, 1))
        return graph.Add(graph.Squeeze(products, [2]), constant)
