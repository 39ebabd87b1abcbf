"""Continue a fitted ensemble without touching it, so that a refused refit loses nothing."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from .._members import Medians
from .._tuning import TrainingSet
from ._fingerprint import same_rows, sampling_key


@dataclass(frozen=True)
class Inheritance:
    """What a fit takes over from the last one: nothing, unless it is a warm start.

    ``same_rows`` says that all members, old and new, draw their rows in the same known way.
    """

    key: str | None = None
    same_rows: bool = True
    earlier: Any = None
    medians: Medians = field(default_factory=dict)
    samples_are_lost: bool = False

    @property
    def members(self) -> list:
        return [] if self.earlier is None else self.earlier.estimators_

    def pass_to(self, ensemble: Any) -> None:
        """Give an unfitted ``ensemble`` the earlier one's state, in lists that it may extend."""
        for name, value in ({} if self.earlier is None else vars(self.earlier)).items():
            vars(ensemble).setdefault(name, list(value) if isinstance(value, list) else value)


def inheritance(model: Any, ensemble: Any, data: TrainingSet, uses_rows: bool) -> Inheritance:
    """Refuse a warm start on other columns or outputs; ``uses_rows`` asks to hear of a doubt."""
    key, earlier = sampling_key(ensemble, data), getattr(model, "ensemble_", None)
    if not getattr(ensemble, "warm_start", False) or type(earlier) is not type(ensemble):
        return Inheritance(key)
    validate_data(model, data.X, reset=False, skip_check_array=True)
    if data.n_outputs != model.n_outputs_:
        raise ValueError(
            f"y must have {model.n_outputs_} output(s) with warm_start=True, as in the "
            f"earlier fit; got {data.n_outputs}."
        )
    if data.classes is not None and not np.array_equal(data.classes, model.classes_):
        raise ValueError(
            f"y must have the classes {model.classes_.tolist()} with warm_start=True, as in the "
            f"earlier fit; got {data.classes.tolist()}."
        )
    same = same_rows(key, model._sampling_key, data, uses_rows)
    return Inheritance(
        key if same else None, same, earlier, model._medians, model._samples_are_lost
    )
