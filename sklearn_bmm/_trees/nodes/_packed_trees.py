"""Pruned trees in a few bytes for each split, and scikit-learn's trees made of them again.

Each tree's nodes are listed a level at a time. Then the children of the forest's j-th split, in
tree t, are the nodes 2j + t + 1 and 2j + t + 2, and one bit for each node gives the shape of all
trees.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.tree import DecisionTreeRegressor

from ..._storage import record
from ..._utils import Damage, Floats, without_autologging
from ._pruning import PrunedSplits

# Whole tests repeat on features with few values. On others, only a threshold's first bits do.
_LOW_BITS = 0, 16, 20, 23


@record("packed trees")
class PackedTrees(NamedTuple):
    """The splits and the leaves of a forest.

    Attributes
    ----------
    n_nodes, is_split
        The number of each tree's nodes, and the bits.
    tests, test_codes, n_low_bits, low_bits
        A split's test is one integer: its column, the side of a missing value, and the 32 bits of
        its threshold. Its lowest bits are stored as they are, and the rest as a place in ``tests``.
    answers, answer_codes
        The distinct node values, (n_values, n_outputs), and each leaf's place among them. The
        places are None where the leaves have a value each, in their own order.
    """

    n_nodes: NDArray
    is_split: NDArray
    tests: NDArray
    test_codes: NDArray
    n_low_bits: int
    low_bits: NDArray
    answers: Floats
    answer_codes: NDArray | None


def packed_trees(splits: PrunedSplits) -> PackedTrees:
    trees, numbers, is_split = _in_level_order(splits)
    tested = numbers[is_split]
    sides = 2 * splits.columns[tested].astype(np.uint64) + (splits.missing_go_left[tested] != 0)
    tests = sides << np.uint64(32) | _rounded_down(splits.thresholds[tested]).view(np.uint32)
    node_values = splits.table[splits.leaf_rows[numbers[~is_split]]]
    return PackedTrees(
        np.bincount(trees),
        np.packbits(is_split),
        *_packed_tests(tests),
        *_packed_values(node_values),
    )


def _in_level_order(splits: PrunedSplits) -> list[NDArray]:
    """Return each node's tree, its number as a split or as a leaf, and which of the two it is."""
    trees, numbers = np.arange(len(splits.roots)), splits.roots
    levels = [(trees, numbers, np.ones(len(trees), dtype=bool))]
    while len(numbers):
        is_split = ~splits.are_leaves[numbers].ravel()
        trees, numbers = trees.repeat(2), splits.children[numbers].ravel()
        levels.append((trees, numbers, is_split))
        trees, numbers = trees[is_split], numbers[is_split]
    joined = [np.concatenate(arrays) for arrays in zip(*levels, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return [array[order] for array in joined]


def _rounded_down(thresholds: Floats) -> NDArray:
    """Trees read features in float32, and every float32 goes the same way at the one below."""
    rounded = thresholds.astype(np.float32)
    is_above = rounded > thresholds
    rounded[is_above] = np.nextafter(rounded[is_above], np.float32(-np.inf))
    return rounded


def _packed_tests(tests: NDArray) -> tuple[NDArray, NDArray, int, NDArray]:
    distinct = np.unique(tests)

    def n_bits_in_all(n_low: int) -> int:
        n_high = len(np.unique(distinct >> np.uint64(n_low)))
        return len(tests) * (n_low + _bits_for(n_high)) + 64 * n_high

    n_low = min(_LOW_BITS, key=n_bits_in_all)
    high, codes = np.unique(tests >> np.uint64(n_low), return_inverse=True)
    return high, _packed_bits(codes, _bits_for(len(high))), n_low, _packed_bits(tests, n_low)


def _packed_values(node_values: Floats) -> tuple[Floats, NDArray | None]:
    rows = np.ascontiguousarray(node_values).view(f"V{node_values[0].nbytes}").ravel()
    _, firsts, codes = np.unique(rows, return_index=True, return_inverse=True)
    packed = _packed_bits(codes, _bits_for(len(firsts)))
    if packed.nbytes + node_values[firsts].nbytes >= node_values.nbytes:
        return node_values, None
    return node_values[firsts], packed


def _bits_for(n_values: int) -> int:
    return (n_values - 1).bit_length()


def _packed_bits(numbers: NDArray, n_bits: int) -> NDArray:
    """Return (n_bits, n_numbers / 8): the numbers' lowest bits, then their next, and so on."""
    numbers = numbers.astype(np.uint32)
    planes = [np.packbits((numbers >> bit & 1).astype(bool)) for bit in range(n_bits)]
    return np.array(planes, dtype=np.uint8).reshape(n_bits, -(-len(numbers) // 8))


def _unpacked_bits(planes: NDArray, count: int) -> NDArray:
    _require(planes.shape[1] == -(-count // 8), "an array has the wrong length")
    numbers = np.zeros(count, dtype=np.uint32)
    for plane in planes[::-1]:
        numbers <<= 1
        numbers |= np.unpackbits(plane, count=count)
    return numbers


def _at_codes(table: NDArray, planes: NDArray, count: int) -> NDArray:
    codes = _unpacked_bits(planes, count)
    _require(codes.max() < len(table), "a code points outside its table")
    return table[codes]


def _require(is_sound: Any, otherwise: str) -> None:
    if not is_sound:
        raise Damage.of(otherwise)


def rebuilt_trees(stored: PackedTrees, n_features: int, n_outputs: int) -> list:
    """Return trees of this version of scikit-learn. It checks no index, so all are checked here."""
    sizes = stored.n_nodes
    has_bits = sizes.min() > 0 and len(stored.is_split) == -(-sizes.sum() // 8)
    _require(has_bits, "its trees have other sizes than it says")
    is_split = np.unpackbits(stored.is_split, count=sizes.sum()).view(bool)
    splits = np.flatnonzero(is_split)
    starts = np.cumsum(sizes) - sizes
    trees = np.repeat(np.arange(len(sizes)), sizes)[splits]
    lefts = 2 * np.arange(len(splits)) + trees + 1
    is_whole = np.array_equal(2 * np.bincount(trees, minlength=len(sizes)) + 1, sizes)
    _require(is_whole and (lefts > splits).all(), "a split points outside its tree")

    tests = _at_codes(stored.tests, stored.test_codes, len(splits))
    tests = tests << np.uint64(stored.n_low_bits) | _unpacked_bits(stored.low_bits, len(splits))
    columns = tests >> np.uint64(33)
    _require(columns.max() < n_features, "a split reads a column that X lacks")
    node_values = stored.answers
    n_leaves = len(is_split) - len(splits)
    if stored.answer_codes is not None:
        node_values = _at_codes(node_values, stored.answer_codes, n_leaves)
    _require(
        node_values.shape == (n_leaves, n_outputs), "its leaves have other values than it says"
    )

    # A fitted tree's pickle state shows how this version lays nodes out.
    template = DecisionTreeRegressor(random_state=0)
    with without_autologging():
        template.fit(np.eye(2, n_features), np.eye(2, n_outputs))
    make_tree, arguments, state = template.tree_.__reduce__()
    nodes = state["nodes"].take(~is_split)  # its first node is a split, and its second a leaf
    nodes["left_child"][splits] = lefts - starts[trees]
    nodes["right_child"][splits] = lefts - starts[trees] + 1
    nodes["feature"][splits] = columns
    nodes["threshold"][splits] = tests.astype(np.uint32).view(np.float32)
    nodes["missing_go_to_left"][splits] = tests >> np.uint64(32) & np.uint64(1)
    values = np.zeros((len(is_split), n_outputs, 1))
    values[~is_split, :, 0] = node_values
    rebuilt = [copy(template) for _ in sizes]
    for tree, start, size in zip(rebuilt, starts.tolist(), sizes.tolist(), strict=True):
        own = {"nodes": nodes[start : start + size], "values": values[start : start + size]}
        tree.tree_ = make_tree(*arguments)  # only an empty one makes room for other nodes
        tree.tree_.__setstate__(state | own | {"node_count": size, "max_depth": size // 2})
    return rebuilt
