"""Store answers in little room: only the nodes that answer, and each distinct value once."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._members import Answer
from .._utils import Floats
from ._values import NodeValues, maps_by_tree


def packed(node_values: NodeValues, by_output: list[list[Answer]]) -> dict[str, Any]:
    """Join answers whose tables have one column each, and whose nodes may differ."""

    def answering() -> Iterator[tuple[NDArray, Floats]]:
        for answers, tree in zip(zip(*by_output, strict=True), node_values.trees, strict=True):
            everything = np.arange(len(answers[0].nodes))
            marked = np.logical_or.reduce([answer.nodes == everything for answer in answers])
            yield marked, np.hstack([own.at(tree.tree_, everything[marked]) for own in answers])

    marks, values = [], np.empty(0)
    for marked, table in answering():  # twice, so as not to hold a copy of every table
        marks.append(marked)
        values = np.union1d(values, table)
    ends = np.cumsum([0, *map(np.count_nonzero, marks)])
    codes = np.empty((ends[-1], len(by_output)), np.min_scalar_type(len(values)))
    for (_, table), (start, stop) in zip(answering(), pairwise(ends), strict=True):
        codes[start:stop] = np.searchsorted(values, table)
    return {
        "keys": "\n".join(node_values.keys),
        "n_nodes": np.array(list(map(len, marks))),
        "marks": np.packbits(np.concatenate(marks)),
        "values": values,
        "codes": codes,
    }


def unpacked(node_values: NodeValues, stored: dict[str, Any]) -> list[Answer]:
    """Give the answers of these trees, in whichever order they now stand."""
    places = {key: place for place, key in enumerate(stored["keys"].split("\n"))}
    if not all(key in places for key in node_values.keys):
        raise ValueError(
            "Quantiles need each tree's training targets, and this model has not kept those of "
            "every tree in estimators_. Call fit again."
        )
    marks = np.split(np.unpackbits(stored["marks"]).astype(bool), np.cumsum(stored["n_nodes"]))
    codes = np.split(stored["codes"], np.cumsum([own.sum() for own in marks[:-2]], dtype=int))
    order, answers = iter(places[key] for key in node_values.keys), []
    for nodes in node_values.batches():
        own = [next(order) for _ in nodes.trees]
        marked = np.concatenate([marks[place] for place in own])
        table = np.zeros((len(nodes), stored["codes"].shape[1]))
        table[marked] = stored["values"][np.concatenate([codes[place] for place in own])]
        pairs = zip(maps_by_tree(nodes, marked), nodes.by_tree(table), strict=True)
        answers += [Answer(answering, values, fewest) for (answering, fewest), values in pairs]
    return answers
