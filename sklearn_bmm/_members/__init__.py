"""A fitted ensemble's answers: which node of a tree speaks, what it says, and how to reach it."""

from ._answer import Answer, Answers
from ._base import Members
from ._book import AnswerBook, Tables, tree_key
from ._kinds import columns_by_member, has_categories, is_bag, is_tree, is_vote, members_of
from ._nodes import Nodes, node_batches
from ._packing import packed, unpacked
from ._pooling import PLAIN, STATISTICS, Pooling
from ._prediction import predict_rows
from ._samples import Samples
from ._trend import Trend

__all__ = [
    "PLAIN",
    "STATISTICS",
    "Answer",
    "AnswerBook",
    "Answers",
    "Members",
    "Nodes",
    "Pooling",
    "Samples",
    "Tables",
    "Trend",
    "columns_by_member",
    "has_categories",
    "is_bag",
    "is_tree",
    "is_vote",
    "members_of",
    "node_batches",
    "packed",
    "predict_rows",
    "tree_key",
    "unpacked",
]
