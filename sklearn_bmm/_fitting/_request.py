"""All that an estimator tells the steps of ``fit``."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from .._held_out import FoldPlan
from .._nodes import Tables
from .._tasks import Task


@dataclass(frozen=True)
class Earlier:
    """The last fit, for a warm start; ``check_columns`` raises unless an X has its columns."""

    ensemble: Any
    n_outputs: int
    tables: Tables
    sampling_key: str | None
    samples_are_lost: bool
    check_columns: Callable[[Any], Any]


@dataclass(frozen=True)
class Request:
    """The ensemble to fit, or the frozen one, and the estimator's parameters, still unchecked."""

    owner: str
    task: Task
    ensemble: Any
    frozen: bool
    earlier: Earlier | None
    folds: FoldPlan | None  # those of a larger model, of which this is a part
    alpha: Any
    method: Any
    n_draws: Any
    n_jobs: Any
    oob_loss: Any
    pool_size: Any
    pool_statistic: Any
    keep_distinct: Any
    trend: Any
    cv: Any

    @classmethod
    def parameter_names(cls) -> list[str]:
        """Return the names of the fields that are parameters of the estimator."""
        names = [field.name for field in fields(cls)]
        return names[names.index("alpha") :]
