"""Fit the wrapped ensemble. A warm start leaves the earlier one as it is, in case it is refused."""

import hashlib
from dataclasses import dataclass
from typing import Any

from sklearn.utils.validation import validate_data

from .._members import Members, is_bag, members_of
from .._tuning import TrainingSet
from .._utils import explaining_bagged_frames, naming_bad_columns, parse_numbers, take_rows
from ._plan import Plan


@dataclass(frozen=True)
class Grown:
    """A fitted ensemble's members, and the fingerprint of their rows if all share it."""

    members: Members
    sampling_key: str | None


def grow(model: Any, plan: Plan, data: TrainingSet) -> Grown:
    ensemble, owner = plan.ensemble, type(model).__name__
    if plan.frozen:
        members = members_of(ensemble, 1, owner)
        # A bag does not record its number of outputs.
        row = take_rows(members.checked_table(data.X, ensemble), slice(0, 1))
        return Grown(members_of(ensemble, members.count_outputs(row), owner), None)

    key: str | None = _sampling_key(ensemble, data)
    if _continues(model, ensemble, data):
        _inherit_members(ensemble, model.ensemble_)
        key = key if key == model._sampling_key else None
    if plan.out_of_bag_option and key is None:
        raise ValueError(
            f"{plan.out_of_bag_option} with warm_start=True needs the same y, sample_weight, "
            "bootstrap and max_samples in every fit, and they have changed. Refit with "
            "warm_start=False."
        )
    fit_ensemble(ensemble, data)
    return Grown(members_of(ensemble, data.n_outputs, owner), key)


def fit_ensemble(ensemble: Any, data: TrainingSet) -> None:
    weights = {} if data.sample_weight is None else {"sample_weight": data.sample_weight}
    with naming_bad_columns(data.X), explaining_bagged_frames(data.X if is_bag(ensemble) else None):
        ensemble.fit(data.X, data.y, **data.params, **weights)


def _continues(model: Any, ensemble: Any, data: TrainingSet) -> bool:
    """Tell whether this is a warm start, and refuse one on other columns or outputs."""
    earlier = getattr(model, "ensemble_", None)
    if not getattr(ensemble, "warm_start", False) or type(earlier) is not type(ensemble):
        return False
    validate_data(model, data.X, reset=False, skip_check_array=True)
    if data.n_outputs != model.n_outputs_:
        raise ValueError(
            f"y must have {model.n_outputs_} output(s) with warm_start=True, as in the "
            f"earlier fit; got {data.n_outputs}."
        )
    return True


def _inherit_members(ensemble: Any, earlier: Any) -> None:
    """Give an unfitted ``ensemble`` the state of ``earlier``, in lists that it may extend."""
    for name, value in vars(earlier).items():
        vars(ensemble).setdefault(name, list(value) if isinstance(value, list) else value)


def _sampling_key(ensemble: Any, data: TrainingSet) -> str:
    """Fingerprint what decides each tree's rows.

    A forest derives ``estimators_samples_`` from its latest fit. If that differs from the fit
    that grew a tree, rows which the tree has seen would pass for out of bag.
    """
    settings = [getattr(ensemble, name, None) for name in ("bootstrap", "max_samples")]
    weights = data.sample_weight
    weights = b"" if weights is None else parse_numbers(weights, "sample_weight").tobytes()
    return hashlib.sha256(repr(settings).encode() + data.y.tobytes() + weights).hexdigest()
