"""Share work out as one joblib task per worker, so that large arguments travel once."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs


def batches(n_items: int, size: int) -> Iterator[slice]:
    """Cover ``range(n_items)`` with slices of ``size`` items, and of at least one."""
    size = max(1, size)
    return (slice(start, min(start + size, n_items)) for start in range(0, n_items, size))


def shares(n_items: int, n_jobs: int | None, smallest: int = 1) -> list[slice]:
    """Give each worker an equal slice, using fewer workers when the slices would be too small."""
    n_shares = n_items // max(1, smallest)
    # Dask reports all of its workers even for n_jobs=1.
    n_shares = min(n_shares, effective_n_jobs(n_jobs)) if n_shares > 1 and n_jobs != 1 else 1
    return [slice(*ends) for ends in pairwise(n_items * i // n_shares for i in range(n_shares + 1))]


def run_tasks(
    function: Callable[..., Any], tasks: Sequence[tuple], prefer: str | None = "threads"
) -> list[Any]:
    """Call ``function`` on each tuple of arguments; a lone task skips joblib's overhead."""
    if len(tasks) == 1:
        return [function(*tasks[0])]
    return Parallel(n_jobs=len(tasks), prefer=prefer)(delayed(function)(*task) for task in tasks)
