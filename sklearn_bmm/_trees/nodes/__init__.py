"""Which node of a tree predicts for a row, and with which statistic of its training targets."""

from ._in_bag import Bootstraps
from ._packed_trees import PackedTrees, packed_trees, rebuilt_trees
from ._packing import PackedQuantiles, packed, unpacked
from ._pooling import BALANCED, PLAIN, Pooling
from ._pruning import PrunedSplits, joined_splits, pruned_batches
from ._reached import ReachedNodes
from ._values import NodeStatistics, Tables, cache_for, tree_key
