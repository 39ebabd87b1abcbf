"""The compiled walks down the trees.

Few rows walk scikit-learn's own nodes. For many, it pays to pack each tree first. Either way
the trees are read anew in each call, so nothing can go stale, and every index is checked as it is
read, so that a damaged tree is reported and not followed. Views kept from an earlier call would be
faster on one row, but ``Tree.__setstate__`` can free the memory behind them.

A small batch finds its arrays by address, since passing 200 of them would outlast the walk. That
reading of NumPy's header is tried on a known array at import, and if it fails, NumPy walks.

The leaves are exactly scikit-learn's: a threshold is rounded down to float32, and compared as an
integer.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray
from sklearn.tree import DecisionTreeRegressor

from ..._utils import Floats, kernel, read_only

# A tree's nodes are reached through its pickle state, which scikit-learn may lay out anew.
_NODE_DTYPE = (
    DecisionTreeRegressor(random_state=0).fit([[0]], [0]).tree_.__getstate__()["nodes"].dtype
)
_FIELDS = {
    "left_child",
    "right_child",
    "feature",
    "threshold",
    "n_node_samples",
    "missing_go_to_left",
}
if not _FIELDS.issubset(_NODE_DTYPE.names):
    raise ImportError("The compiled walk does not know the nodes of this scikit-learn.")
_NODES = read_only(from_dtype(_NODE_DTYPE))
_INDICES = read_only(types.intp)

_PYTHON_HEADER = object.__basicsize__
LANES = 8  # rows that walk a packed tree at once
_LEAF = -1
# A packed node is four integers. A row moves to the node at LEFT, or to the one after that if its
# key at FEATURE exceeds THRESHOLD. SOURCE is the scikit-learn node whose value a leaf gives.
_THRESHOLD, _FEATURE, _LEFT, _SOURCE = range(4)
_LOWEST = -(2**31)
_HIGHEST = 2**31 - 1
# The rows of the state of a walk: the node of each row, and a list of the rows that still move.
_REACHED, _MOVING_ROW, _MOVING_TO = range(3)


@intrinsic
def _prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Start to load the first 32 bytes of an element, which may span two cache lines."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (0, 3, 1)]  # read, keep close, data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        for offset in (0, 31):
            builder.call(prefetch, [builder.gep(address, [cgutils.int32_t(offset)]), *flags])

    return types.void(array, types.intp), generate


@intrinsic
def _pointer(_context: Any, address: Any) -> Any:
    """Turn an integer address into a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.intp), generate


@kernel(inline="always")
def _data_and_size(identity: int) -> tuple[Any, int]:
    """Read the contiguous array with this ``id`` as NumPy's PyArray_DATA and PyArray_SIZE do."""
    header = carray(_pointer(identity + _PYTHON_HEADER), 3, np.intp)  # data, ndim, shape
    ndim = carray(_pointer(identity + _PYTHON_HEADER + header.itemsize), 1, np.intc)[0]
    size = 1
    for length in carray(_pointer(header[2]), ndim, np.intp):
        size *= length
    return _pointer(header[0]), size


@kernel((types.intp, types.intp[::1]))
def _header_words(identity: int, out: NDArray) -> None:
    """Copy the words that ``_data_and_size`` reads. They are inside any array object."""
    out[:3] = carray(_pointer(identity + _PYTHON_HEADER), 3, np.intp)
    out[1] = carray(_pointer(identity + _PYTHON_HEADER + out.itemsize), 1, np.intc)[0]


@kernel((types.intp,))
def _size_at(identity: int) -> int:
    return _data_and_size(identity)[1]


def reads_headers() -> bool:
    """Try the reading on a known array, and follow its pointer only if the rest is right."""
    known = np.zeros((2, 3, 7))
    words = np.zeros(3, dtype=np.intp)
    if sys.implementation.name != "cpython":  # elsewhere, id is no address
        return False
    _header_words(id(known), words)
    plausible = words[0] == known.ctypes.data and words[1] == known.ndim and words[2] != 0
    return bool(plausible and _size_at(id(known)) == known.size)


READS_HEADERS = reads_headers()


@kernel(inline="always")
def _descend(
    nodes: NDArray, columns: NDArray, fewest_rows: int, X: NDArray, state: NDArray
) -> bool:
    """Leave each row's node in ``state[_REACHED]``. Tell whether the tree is sound.

    All rows go down a level at a time, so that they wait for their nodes' memory together.
    """
    n_moving = len(X)
    depth = 0
    for row in range(n_moving):
        state[_REACHED, row] = 0
        state[_MOVING_ROW, row] = row
        state[_MOVING_TO, row] = 0
    while n_moving:
        n_left = 0
        depth += 1
        for i in range(n_moving):
            row = state[_MOVING_ROW, i]
            place = state[_MOVING_TO, i]
            node = nodes[place]
            state[_REACHED, row] = place
            if node.left_child == _LEAF or (fewest_rows and node.n_node_samples < fewest_rows):
                continue
            if not 0 <= node.feature < len(columns) or depth > len(nodes):
                return False
            column = columns[node.feature]
            if not 0 <= column < X.shape[1]:
                return False
            x = X[row, column]
            goes_left = x <= node.threshold if x == x else node.missing_go_to_left != 0
            child = node.right_child + goes_left * (node.left_child - node.right_child)
            if not 0 <= child < len(nodes):
                return False
            _prefetch(nodes, child)
            state[_MOVING_ROW, n_left] = row
            state[_MOVING_TO, n_left] = child
            n_left += 1
        n_moving = n_left
    return True


@kernel(
    (
        _NODES,
        _INDICES,
        read_only(types.intp, 2),
        _INDICES,
        read_only(types.float32, 2),
        types.float64[:, :, ::1],
    )
)
def walk_nodes(
    example: NDArray, ids: NDArray, columns: NDArray, fewest: NDArray, X: NDArray, out: Floats
) -> int:
    """Write the trees' values into ``out``, (trees, rows, outputs). Give the number of sound trees.

    ``ids`` names each tree's nodes, which are like ``example``, and then each tree's values: to
    pass 200 arrays would take longer than to walk one row. ``columns`` has a row for each tree of a
    bag, and none for a forest. With an ``NodeValues`` for each tree, ``ids`` goes on to their maps,
    and ``fewest`` has their ``fewest_rows``.
    """
    n_trees, n_rows, n_outputs = out.shape
    state = np.empty((3, n_rows), np.intp)
    all_columns = np.arange(X.shape[1])
    for tree in range(n_trees):
        node_data, n_nodes = _data_and_size(ids[tree])
        value_data, n_values = _data_and_size(ids[n_trees + tree])
        if n_nodes == 0 or n_values != n_nodes * n_outputs:
            return tree
        nodes = carray(node_data, n_nodes, example.dtype)
        values = carray(value_data, (n_nodes, n_outputs), np.float64)
        fewest_rows = fewest[tree] if len(fewest) else 0
        if not _descend(
            nodes, columns[tree] if len(columns) else all_columns, fewest_rows, X, state
        ):
            return tree
        if len(fewest):
            map_data, n_mapped = _data_and_size(ids[2 * n_trees + tree])
            if n_mapped != n_nodes:
                return tree
            using = carray(map_data, n_nodes, np.int32)
            for row in range(n_rows):
                state[_REACHED, row] = using[state[_REACHED, row]]
        for row in range(n_rows):
            for output in range(n_outputs):
                out[tree, row, output] = values[state[_REACHED, row], output]
    return n_trees


@kernel()
def _key(x: Any) -> Any:
    """Map a float32 to an integer of the same order; the two zeros get the same."""
    bits = np.float32(np.float32(x) + np.float32(0)).view(np.int32)
    return bits ^ ((bits >> 31) & _HIGHEST)


@kernel()
def _threshold_key(threshold: float) -> int:
    """Round down to float32, which sends every float32 the way that the threshold itself does."""
    if threshold != threshold:
        return _LOWEST
    rounded = np.float32(threshold)
    return _key(rounded) - (rounded > threshold)


@kernel(types.void(read_only(types.float32, 2, "A"), types.int32[:, :, ::1]))
def write_keys(X: NDArray, keys: NDArray) -> None:
    """Fill (groups, 2 * columns, LANES). NaN's two keys are the highest and the lowest."""
    for row in range(len(X)):
        group, lane = row // LANES, row % LANES
        for column in range(X.shape[1]):
            x = X[row, column]
            keys[group, 2 * column, lane] = _key(x) if x == x else _HIGHEST
            keys[group, 2 * column + 1, lane] = _key(x) if x == x else _LOWEST


@kernel(inline="always")
def _make_leaf(packed: NDArray, place: int, source: int) -> None:
    """No key exceeds its threshold, so a row that reaches it stays there."""
    packed[place + _THRESHOLD] = _HIGHEST
    packed[place + _FEATURE] = 0
    packed[place + _LEFT] = place
    packed[place + _SOURCE] = source


@kernel((_NODES, _INDICES, read_only(types.int32), types.intp, types.int32[::1]))
def pack(nodes: NDArray, columns: NDArray, using: NDArray, fewest: int, packed: NDArray) -> int:
    """Lay a tree out with siblings side by side, and leaves that point to themselves.

    ``using``, unless it is empty, and ``fewest`` are those of an ``NodeValues``. Give the length
    used, or 0 for a tree that is not in scikit-learn's order, parents first.
    """
    if len(using) not in (0, len(nodes)):
        return 0
    places = np.full(len(nodes), -1, np.int32)
    end = 4
    places[0] = 0
    for source in range(len(nodes)):
        place = places[source]
        node = nodes[source]
        _prefetch(nodes, min(source + 24, len(nodes) - 1))  # far enough ahead to arrive in time
        if place < 0:
            continue
        _make_leaf(packed, place, using[source] if len(using) else source)
        if node.left_child == _LEAF or (fewest and node.n_node_samples < fewest):
            continue
        if not 0 <= node.feature < len(columns) or end + 8 > len(packed):
            return 0
        packed[place + _THRESHOLD] = _threshold_key(node.threshold)
        # A column has two keys, which send NaN to the right and to the left.
        packed[place + _FEATURE] = LANES * (
            2 * columns[node.feature] + (node.missing_go_to_left != 0)
        )
        packed[place + _LEFT] = end
        for child in (node.left_child, node.right_child):
            if not source < child < len(nodes) or places[child] >= 0:
                return 0
            places[child] = end
            end += 4
    return end


@kernel(inline="always")
def _field(packed: NDArray, place: Any, field: int) -> Any:
    """Read one of a packed node's four integers."""
    # Unsigned indices spare numba's test for negative ones.
    return np.uint64(np.uint32(packed[place + np.uint64(field)]))


@kernel(inline="always")
def _step(packed: NDArray, keys: NDArray, lane: int, place: Any) -> Any:
    """Return the place of the node to which the row in this lane moves next."""
    key = keys[_field(packed, place, _FEATURE) + np.uint64(lane)]
    goes_right = key > packed[place + np.uint64(_THRESHOLD)]
    return _field(packed, place, _LEFT) + np.uint64(4) * np.uint64(goes_right)


@kernel(types.void(types.int32[::1], types.int32[:, :, ::1], types.intp[::1]))
def walk_packed(packed: NDArray, all_keys: NDArray, sources: NDArray) -> None:
    """Find each row's node. Eight go at once and without branches, to hide each other's waits."""
    for start in range(0, len(packed), 16):  # in order, memory delivers it several times as fast
        _prefetch(packed, start)
    table = all_keys.reshape((len(all_keys), -1))
    for group in range(len(table)):
        keys = table[group]
        a = b = c = d = e = f = g = h = total = np.uint64(0)
        while True:
            a, b = _step(packed, keys, 0, a), _step(packed, keys, 1, b)
            c, d = _step(packed, keys, 2, c), _step(packed, keys, 3, d)
            e, f = _step(packed, keys, 4, e), _step(packed, keys, 5, f)
            g, h = _step(packed, keys, 6, g), _step(packed, keys, 7, h)
            before, total = total, a + b + c + d + e + f + g + h
            if total == before:  # places only grow, until all are leaves
                break
        for lane, place in enumerate((a, b, c, d, e, f, g, h)):
            sources[np.uint64(LANES * group + lane)] = _field(packed, place, _SOURCE)
