"""Turn members' predictions into a result for every row, on several workers if that pays."""

from typing import Any

import numpy as np
from sklearn import config_context, get_config

from .._utils import Floats, Progress, count_rows, run_tasks, shares, take_rows
from ..aggregation import Aggregator
from ._base import Members

# Starting joblib takes about as long as 100 trees take for this many rows.
_ROWS_WORTH_A_WORKER = 500


def predict_rows(
    members: Members, X: Any, aggregator: Aggregator | None, n_jobs: int | None, verbose: int
) -> Floats:
    """Give shape (rows, outputs), or (rows, outputs, members) without an aggregator."""
    parts = shares(count_rows(X), 1 if members.params else n_jobs, _ROWS_WORTH_A_WORKER)
    tasks = []
    for number, part in enumerate(parts, start=1):
        worker = f", worker {number} of {len(parts)}" if len(parts) > 1 else ""
        label = f"[{members.owner}] predict{worker}" if verbose else None
        tasks.append((members, take_rows(X, part), aggregator, label, get_config()))
    results = run_tasks(_predict_share, tasks, members.joblib_preference)
    return results[0] if len(results) == 1 else np.concatenate(results)


def _predict_share(
    members: Members, X: Any, aggregator: Aggregator | None, label: str | None, config: dict
) -> Floats:
    shape = (members.n_outputs,) if aggregator else (members.n_outputs, len(members))
    result = np.empty((count_rows(X), *shape))
    progress = Progress(label, len(result))
    with config_context(**config):  # scikit-learn's settings are local to a thread
        for rows, block in members.blocks(X):
            if aggregator:
                block = aggregator(block.reshape(-1, len(members))).reshape(-1, *shape)
            result[rows] = block
            progress.advance(len(block))
    return result
