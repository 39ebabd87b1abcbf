"""Fit the wrapped ensemble. A warm start leaves the earlier one as it is, in case it is refused."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.utils.validation import validate_data

from .._members import Members, is_bag, is_vote, members_of
from .._tuning import TrainingSet
from .._utils import explaining_bagged_frames, naming_bad_columns, row_weights, take_rows
from ._fingerprint import same_rows, sampling_key
from ._plan import Plan

_MOST_REPEATS = 100


@dataclass(frozen=True)
class Grown:
    """A fitted ensemble's members, and the fingerprint of their rows if all share it."""

    members: Members
    sampling_key: str | None
    samples_are_lost: bool = False


def grow(model: Any, plan: Plan, data: TrainingSet) -> Grown:
    ensemble, owner = plan.ensemble, type(model).__name__
    if plan.frozen:
        members = members_of(ensemble, 1, owner)
        # A bag does not record its number of outputs.
        row = take_rows(members.checked_table(data.X, ensemble), slice(0, 1))
        return Grown(members_of(ensemble, members.count_outputs(row), owner), None)

    key = sampling_key(ensemble, data)
    continues = _continues(model, ensemble, data)
    if continues:
        _inherit_members(ensemble, model.ensemble_)
        key = key if same_rows(key, model._sampling_key, data, plan.out_of_bag_option) else None
    if continues and plan.out_of_bag_option and key is None:
        raise ValueError(
            f"{plan.out_of_bag_option} with warm_start=True needs the same y, X, sample_weight, "
            "bootstrap and max_samples in every fit, and no trees from elsewhere, or seen rows "
            "would pass for unseen; they have changed. Refit with warm_start=False."
        )
    fit_ensemble(ensemble, data)
    lost = continues and vars(model).get("_samples_are_lost", False)
    return Grown(members_of(ensemble, data.n_outputs, owner), key, lost)


def fit_ensemble(ensemble: Any, data: TrainingSet) -> None:
    weights = {} if data.sample_weight is None else {"sample_weight": data.sample_weight}
    with naming_bad_columns(data.X), explaining_bagged_frames(data.X if is_bag(ensemble) else None):
        try:
            ensemble.fit(data.X, data.y, **data.params, **weights)
        except (TypeError, ValueError) as error:
            repeated = _repeated_rows(data) if is_vote(ensemble) else None
            if repeated is None or "sample_weight" not in str(error).replace(" ", "_"):
                raise
            ensemble.fit(repeated.X, repeated.y)


def _repeated_rows(data: TrainingSet) -> TrainingSet | None:
    """Spell whole-number weights out as rows, for a vote with a member that takes no weights.

    A bag sees ``sample_weight`` in our signature, and so hands its bootstrap over as counts.
    """
    if data.sample_weight is None or data.params or get_config()["enable_metadata_routing"]:
        return None
    counts = row_weights(data.sample_weight, len(data.y))
    if (counts != np.abs(np.round(counts))).any() or not 0 < counts.mean() <= _MOST_REPEATS:
        return None
    return data.subset(np.repeat(np.arange(len(counts)), counts.astype(int)))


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
