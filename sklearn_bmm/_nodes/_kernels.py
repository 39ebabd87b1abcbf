"""The compiled walk up the trees, for the nodes' quantiles."""

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, kernel


@kernel()
def quantile_rows(
    starts: NDArray,
    parents: NDArray,
    firsts: NDArray,
    rows: NDArray,
    leaves: NDArray,
    weights: Floats,
    by_target: NDArray,
    levels: Floats,
    tie: float,
    found: NDArray,
) -> bool:
    """Do ``InBag.quantile_rows`` without a sort for each node, for trees that were just grown.

    In the order of their targets, the rows climb to the root and use up each node's allowance.
    """
    totals, allowances = np.zeros(len(parents)), np.empty(len(parents))
    entries = np.empty(len(by_target), dtype=np.intp)
    for tree in range(len(levels)):
        root = starts[tree]
        entries[:] = -1
        for entry in range(firsts[tree], firsts[tree + 1]):
            entries[rows[entry]] = entry
            totals[leaves[entry]] += weights[entry]
        for node in range(starts[tree + 1] - 1, root - 1, -1):
            allowances[node] = totals[node] * (levels[tree] - tie)
            totals[parents[node]] += totals[node] if node > root else 0.0
        for row in by_target:
            if entries[row] < 0:
                continue
            at, weight = np.uint32(leaves[entries[row]]), weights[entries[row]]
            while True:
                allowances[at] -= weight
                if allowances[at] <= 0:
                    if found[0, at] < 0:
                        found[0, at] = row
                        allowances[at] += 2 * tie * totals[at]
                    if allowances[at] <= 0:
                        found[1, at], allowances[at] = row, np.inf
                if at == root:
                    break
                at = np.uint32(parents[at])
    return True
