"""Continue a fitted ensemble without touching it, so that a refused refit loses nothing.

A forest derives ``estimators_samples_`` from its latest fit. If that differs from the fit that
grew a tree, rows which the tree has seen would pass for out of bag. So a fit
keeps a record of its training set.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._folds import TrainingRecord, TrainingSet
from .._trees import Tables, is_bag


@dataclass(frozen=True)
class Earlier:
    """The last fit, for a warm start; ``check_columns`` raises unless an X has its columns."""

    ensemble: Any
    n_outputs: int
    tables: Tables
    training_record: TrainingRecord | None
    samples_are_lost: bool
    check_columns: Callable[[Any], Any]


@dataclass(frozen=True)
class Inheritance:
    """What a fit takes over from the last one: nothing, unless it is a warm start.

    ``same_rows`` says that all members, old and new, draw their rows in the same known way.
    """

    same_rows: bool = True
    earlier: Any = None
    tables: Tables = field(default_factory=dict)
    samples_are_lost: bool = False

    @property
    def members(self) -> list:
        """The earlier members."""
        return [] if self.earlier is None else self.earlier.estimators_

    def pass_to(self, ensemble: Any) -> None:
        """Give an unfitted ``ensemble`` the earlier one's state, in lists that it may extend."""
        for name, value in ({} if self.earlier is None else vars(self.earlier)).items():
            vars(ensemble).setdefault(name, list(value) if isinstance(value, list) else value)


def inheritance(earlier: Earlier | None, ensemble: Any, data: TrainingSet) -> Inheritance:
    """Refuse a warm start on other columns or outputs."""
    is_warm = getattr(ensemble, "warm_start", False)
    if not (is_warm and earlier and type(earlier.ensemble) is type(ensemble)):
        return Inheritance()
    earlier.check_columns(data.X)
    if data.n_outputs != earlier.n_outputs:
        raise ValueError(
            f"y must have {earlier.n_outputs} output(s) with warm_start=True, as in the "
            f"earlier fit; got {data.n_outputs}."
        )
    if data.classes is not None and not np.array_equal(data.classes, earlier.ensemble.classes_):
        raise ValueError(
            f"y must have the classes {earlier.ensemble.classes_.tolist()} with warm_start=True, "
            f"as in the earlier fit; got {data.classes.tolist()}."
        )
    return Inheritance(
        _draws_the_same_rows(earlier, ensemble, data),
        earlier.ensemble,
        earlier.tables,
        earlier.samples_are_lost,
    )


def _draws_the_same_rows(earlier: Earlier, ensemble: Any, data: TrainingSet) -> bool:
    if is_bag(ensemble) or earlier.training_record is None:
        return False
    for name in ("bootstrap", "max_samples", "class_weight"):
        if repr(getattr(ensemble, name, None)) != repr(getattr(earlier.ensemble, name, None)):
            return False
    return earlier.training_record.is_of(data)
