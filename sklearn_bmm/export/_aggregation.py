"""The aggregator in ONNX operators, step for step. Members are (rows, outputs, n)."""

import numpy as np

from .._utils import Floats
from ..aggregation import Aggregator
from ._graph import Graph, Tensor


def aggregated(graph: Graph, members: Tensor, n: int, aggregator: Aggregator) -> Tensor:
    """Give (rows, outputs, 1)."""
    if aggregator.alpha == np.inf:
        return mean(graph, members, n)
    ordered = in_order(graph, members, n)
    median = mean(graph, _at(graph, ordered, (n - 1) // 2, n // 2), 2)
    if aggregator.alpha == 0:
        return median
    low = _at(graph, ordered, 0)
    high = _at(graph, ordered, n - 1)
    centred = graph.Sub(ordered, median)
    if aggregator.weights is None:
        shift = _approximate(graph, centred, graph.Sub(high, low), n, aggregator.alpha)
    else:
        shift = _sampled(graph, centred, aggregator.weights)
    return graph.Min(graph.Max(graph.Add(median, shift), low), high)


def probabilities(
    graph: Graph, members: Tensor, n: int, n_classes: int, aggregator: Aggregator
) -> Tensor:
    """Do ``class_probabilities``, giving (rows, classes, 1)."""
    means = mean(graph, members, n)
    if aggregator.alpha == np.inf:
        return means
    if n_classes == 2:
        second = aggregated(graph, graph.Gather(members, [1], axis=1), n, aggregator)
        medians = graph.Concat(graph.Sub(1.0, second), second, axis=1)
    else:
        medians = aggregated(graph, members, n, aggregator)
    medians = graph.Max(medians, 0.0)
    totals = graph.ReduceSum(medians, [1])
    shares = graph.Where(graph.Greater(totals, 0.0), graph.Div(medians, totals), means)
    share = aggregator.share_of_mean
    return graph.Add(graph.Mul(shares, 1 - share), graph.Mul(means, share))


def mean(graph: Graph, values: Tensor, n: int) -> Tensor:
    return graph.Div(graph.ReduceSum(values, [2]), float(n))


def in_order(graph: Graph, members: Tensor, n: int) -> Tensor:
    """Sort the n members."""
    return graph.TopK(members, [n], largest=0)


def _at(graph: Graph, values: Tensor, *places: int) -> Tensor:
    return graph.Gather(values, places, axis=2)


def _sampled(graph: Graph, centred: Tensor, weights: Floats) -> Tensor:
    """Each mirrored pair of means is S ± A, so that a tied vote stays exactly tied."""
    n_pairs, n = weights.shape
    half = (n + 1) // 2
    fronts = np.arange(half)
    backs = n - 1 - np.arange(half)
    front = _at(graph, centred, *fronts)
    back = _at(graph, centred, *backs)
    symmetric = graph.MatMul(graph.Add(front, back), (weights[:, fronts] + weights[:, backs]).T / 2)
    anti = graph.MatMul(graph.Sub(front, back), (weights[:, fronts] - weights[:, backs]).T / 2)
    means = graph.Concat(graph.Add(symmetric, anti), graph.Sub(symmetric, anti), axis=2)
    lower_half = graph.TopK(means, [n_pairs + 1], largest=0, sorted=0)
    return mean(graph, graph.TopK(lower_half, [2]), 2)


def _approximate(graph: Graph, centred: Tensor, span: Tensor, n: int, alpha: float) -> Tensor:
    """Do ``approximate_medians`` for members less their median. ``span`` is their range."""
    varies = graph.Greater(span, 0.0)
    scaled = graph.Div(centred, graph.Where(varies, span, 1.0))
    average = mean(graph, scaled, n)
    deviations = graph.Sub(scaled, average)
    squares = graph.Mul(deviations, deviations)
    third = graph.ReduceSum(graph.Mul(squares, deviations), [2])
    second = graph.Where(varies, graph.ReduceSum(squares, [2]), 1.0)
    correction = graph.Div(graph.Div(third, second), 3.0 * (n * alpha + 2))
    return graph.Mul(span, graph.Sub(average, correction))
