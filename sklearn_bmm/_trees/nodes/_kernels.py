"""Compiled passes over the nodes of a batch of trees. Each repeats a NumPy routine of this package.

``parents`` is that of ``Nodes``, where a parent precedes its children. So a loop forwards goes down
the trees, and a loop backwards goes up.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..._utils import Floats, kernel, read_only

_NUMBERS = read_only(types.int32)
_OFFSETS = read_only(types.int64)
_MASK = read_only(types.boolean)
_VECTOR = read_only(types.float64)
_TABLE = read_only(types.float64, 2, "A")


@kernel((_NUMBERS, _MASK))
def deepest(parents: NDArray, marked: NDArray) -> NDArray:
    """Do ``Nodes.deepest``."""
    found = np.empty(len(parents), dtype=np.int32)
    for node in range(len(parents)):
        parent = parents[node]
        found[node] = node if marked[node] or parent >= node else found[parent]
    return found


@kernel((_NUMBERS, types.float64[::1]))
def add_upwards(parents: NDArray, totals: Floats) -> None:
    """Add each node's total to those of all the nodes above it, in place."""
    for node in range(len(parents) - 1, -1, -1):
        if parents[node] != node:
            totals[parents[node]] += totals[node]


@kernel((_NUMBERS, _NUMBERS, _TABLE, _TABLE, _MASK, types.float64, types.boolean[::1]))
def mark_distinct(
    parents: NDArray,
    sizes: NDArray,
    means: Floats,
    variances: Floats,
    may_stand_out: NDArray,
    threshold: float,
    marked: NDArray,
) -> None:
    """Do the loop of ``_pooling._mark_distinct``, in place."""
    using = np.empty(len(parents), dtype=np.int32)
    for node in range(len(parents)):
        if may_stand_out[node]:
            above = using[parents[node]]
            for output in range(means.shape[1]):
                gap = means[node, output] - means[above, output]
                noise = threshold * (variances[node, output] + variances[above, output])
                marked[node] |= gap * gap * sizes[node] > noise
        using[node] = node if marked[node] else using[parents[node]]


@kernel()
def _contracted(parents: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
    """Return each node's deepest ``wanted`` one, and each wanted node's next above; or -1.

    Both are places in ``wanted``.
    """
    places = np.full(len(parents), -1, dtype=np.int32)
    for place in range(len(wanted)):
        places[wanted[place]] = place
    above = np.empty(len(wanted), dtype=np.int32)
    for node in range(len(parents)):
        inherited = places[parents[node]] if parents[node] < node else -1
        if places[node] >= 0:
            above[places[node]] = inherited
        else:
            places[node] = inherited
    return places, above


@kernel(
    (_NUMBERS, _OFFSETS, _NUMBERS, _NUMBERS, _VECTOR, _NUMBERS, _NUMBERS, _VECTOR, types.float64)
)
def quantile_rows(
    parents: NDArray,
    firsts: NDArray,
    rows: NDArray,
    leaves: NDArray,
    weights: Floats,
    ranks: NDArray,
    wanted: NDArray,
    levels: Floats,
    tie: float,
) -> NDArray:
    """Do ``InBag.quantile_rows`` without a sort for each node.

    Each wanted node gets an allowance: its level times its weight. In the order of their targets,
    the rows climb through the wanted nodes above them, and use those allowances up.
    """
    places, above = _contracted(parents, wanted)
    totals = np.zeros(len(wanted))
    for entry in range(len(leaves)):
        if places[leaves[entry]] >= 0:
            totals[places[leaves[entry]]] += weights[entry]
    for place in range(len(wanted) - 1, -1, -1):
        if above[place] >= 0:
            totals[above[place]] += totals[place]
    allowances = totals * (levels - tie)

    found = np.full((2, len(wanted)), -1, dtype=np.int32)
    by_rank = np.full(len(ranks), -1, dtype=np.int32)
    in_order = np.empty(len(ranks) + 1, dtype=np.int32)
    for tree in range(len(firsts) - 1):
        # A counting sort of this tree's entries, without a branch that would be mispredicted.
        for entry in range(firsts[tree], firsts[tree + 1]):
            by_rank[ranks[rows[entry]]] = entry
        n_entries = 0
        for rank in range(len(ranks)):
            in_order[n_entries] = by_rank[rank]
            n_entries += by_rank[rank] >= firsts[tree]
        for entry in in_order[:n_entries]:
            weight = weights[entry]
            place = places[leaves[entry]]
            while place >= 0:
                at = np.uint32(place)  # spares numba's test for a negative index
                allowances[at] -= weight
                if allowances[at] <= 0:
                    if found[0, at] < 0:
                        found[0, at] = rows[entry]
                        allowances[at] += 2 * tie * totals[at]
                    if allowances[at] <= 0:
                        found[1, at] = rows[entry]
                        allowances[at] = np.inf
                place = above[at]
    return found
