"""Turn members' predictions into a result for every row, on several workers if that pays."""

import sys
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from sklearn import config_context, get_config

from ..._utils import Floats, Progress, Reducer, count_rows, note_work, run_tasks, shares, take_rows
from ._base import Members

# Starting joblib takes about as long as 100 trees take for this many rows.
_ROWS_WORTH_A_WORKER = 500
# NumPy spends as long on any call as on this many rows times members
_WORK_OF_A_CALL = 5000


def predict_rows(
    members: Members, X: Any, reduce: Reducer | None, n_jobs: int | None, verbose: int
) -> Floats:
    """Give what ``reduce`` makes of each block of shape (rows, outputs, members), or the blocks."""
    note_work(count_rows(X) * len(members) + _WORK_OF_A_CALL)
    parts = shares(count_rows(X), 1 if members.params else n_jobs, _ROWS_WORTH_A_WORKER)
    tasks: list[tuple] = []
    for number, part in enumerate(parts, start=1):
        worker = f", worker {number} of {len(parts)}" if len(parts) > 1 else ""
        label = f"[{members.owner}] predict{worker}" if verbose else None
        tasks.append((members, take_rows(X, part), reduce, label))
    if len(tasks) == 1:
        return _predict_share(*tasks[0])
    if "dask" in sys.modules:
        _tell_dask_their_size()
    tasks = [(get_config(), *task) for task in tasks]
    return np.concatenate(run_tasks(_predict_share_with, tasks, members.joblib_preference))


@cache
def _tell_dask_their_size() -> None:
    """Dask hands a worker a large argument directly, and not inside the scheduler's task graph."""

    def size_of(members: Members) -> int:
        return len(members) * len(
            import_module("cloudpickle").dumps(members.ensemble.estimators_[0])
        )

    import_module("dask.sizeof").sizeof.register(Members, size_of)


def _predict_share_with(config: dict, *task: Any) -> Floats:
    with config_context(**config):  # scikit-learn's settings are local to a thread
        return _predict_share(*task)


def _predict_share(members: Members, X: Any, reduce: Reducer | None, label: str | None) -> Floats:
    """Do ``predict_rows`` for one worker's rows. ``label`` starts its progress lines, if any."""
    result = np.empty(0)
    progress = Progress(label, count_rows(X))
    for rows, block in members.blocks(X):
        block = reduce(block) if reduce else block
        if not len(result):
            result = np.empty((count_rows(X), *block.shape[1:]))
        result[rows] = block
        progress.advance(len(block))
    return result
