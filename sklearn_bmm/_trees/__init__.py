"""Walk an ensemble's members, and say which node of a tree predicts."""

from .members import (
    ForestValues,
    Members,
    NodeValues,
    Trees,
    columns_by_member,
    has_categories,
    is_bag,
    is_tree,
    is_tree_class,
    is_vote,
    members_of,
    predict_rows,
)
from .nodes import (
    BALANCED,
    PLAIN,
    Bootstraps,
    NodeStatistics,
    PackedQuantiles,
    Pooling,
    PrunedSplits,
    ReachedNodes,
    Tables,
    cache_for,
    joined_splits,
    packed,
    pruned_batches,
    tree_key,
    unpacked,
)
