"""Continue a fitted ensemble without touching it, so that a refused refit loses nothing."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._nodes import Tables
from .._tasks import TrainingSet
from ._fingerprint import same_rows, sampling_key
from ._request import Earlier


@dataclass(frozen=True)
class Inheritance:
    """What a fit takes over from the last one: nothing, unless it is a warm start.

    ``same_rows`` says that all members, old and new, draw their rows in the same known way.
    """

    key: str | None = None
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


def inheritance(
    earlier: Earlier | None, ensemble: Any, data: TrainingSet, uses_rows: bool
) -> Inheritance:
    """Refuse a warm start on other columns or outputs; ``uses_rows`` asks to hear of a doubt."""
    key = sampling_key(ensemble, data)
    is_warm = getattr(ensemble, "warm_start", False)
    if not (is_warm and earlier and type(earlier.ensemble) is type(ensemble)):
        return Inheritance(key)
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
    same = same_rows(key, earlier.sampling_key, data, uses_rows)
    return Inheritance(
        key if same else None, same, earlier.ensemble, earlier.tables, earlier.samples_are_lost
    )
