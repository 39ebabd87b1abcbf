"""Assignments to a fitted model: other members, to merge or prune, or another alpha."""

from abc import abstractmethod
from collections.abc import Iterable
from copy import copy
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._members import PLAIN, Medians, Pooling, has_categories, is_bag, is_tree, is_vote
from .._tuning import Task
from .._utils import Floats, check_alpha
from ._delegation import EnsembleDelegate
from ._storage import Stored


class Editable(EnsembleDelegate, Stored):
    """A fitted model that stays consistent when it is assigned to, or stays as it was."""

    _task: ClassVar[Task]
    n_outputs_: int
    draws_: Floats | None
    pool_size_: int
    pool_statistic_: str
    _medians: Medians
    _sampling_key: str | None
    _samples_are_lost: bool

    @property
    def _pooling(self) -> Pooling:
        return Pooling(self.pool_size_, self.pool_statistic_)

    @abstractmethod
    def _new_draws(self, alpha: float, n_members: int) -> Floats | None:
        """Make the draws that ``fit`` would have made."""

    @property
    def alpha_(self) -> float:
        """The alpha in use. Setting it makes new draws."""
        self._fitted_ensemble()
        return self.__dict__["alpha_"]

    @alpha_.setter
    def alpha_(self, alpha: float) -> None:
        alpha = check_alpha(alpha, "alpha_")
        if "ensemble_" in vars(self) and alpha != self.alpha_:
            self.draws_ = self._new_draws(alpha, len(self))
        self.__dict__["alpha_"] = alpha

    @property
    def estimators_(self) -> list:
        """The members. Assign a list to merge or prune them."""
        return self._lend("estimators_")

    @estimators_.setter
    def estimators_(self, value: Iterable) -> None:
        members = self._take_back("estimators_", value)
        earlier = self.ensemble_
        known = {id(member) for member in earlier.estimators_}
        added = [member for member in members if id(member) not in known]
        self._check_members(members, added)
        ensemble = _with_members(earlier, members)
        draws = self._new_draws(self.alpha_, len(members))
        # A forest finds a tree's rows from that tree's seed, a bag from a list of its own.
        if added or is_bag(ensemble):
            self.__dict__.update(_sampling_key=None, _samples_are_lost=True)
        self.__dict__.update(ensemble_=ensemble, draws_=draws)
        self._drop_held_out_results()

    @property
    def estimators_features_(self) -> list:
        """The columns of each member of a bag. They follow an assignment to ``estimators_``."""
        return self._lend("estimators_features_")

    @estimators_features_.setter
    def estimators_features_(self, value: Iterable) -> None:
        columns = self._take_back("estimators_features_", value)
        own = self.ensemble_.estimators_features_
        if len(columns) != len(own) or not all(map(np.array_equal, columns, own)):
            raise ValueError(
                "estimators_features_ follows estimators_, and cannot be set to anything else; got "
                f"other columns for {len(columns)} members. Assign only to estimators_."
            )

    @property
    def estimators_samples_(self) -> list:
        """The rows that each member was trained on."""
        ensemble = self._fitted_ensemble()
        if self._samples_are_lost:
            raise AttributeError("estimators_samples_ is unknown since estimators_ was assigned.")
        return ensemble.estimators_samples_

    def _lend(self, name: str) -> list:
        """Give the ensemble's own list, and note its contents: ``+=`` edits before it assigns."""
        items = getattr(self._fitted_ensemble(), name)
        self._cache[name] = list(items)
        return items

    def _take_back(self, name: str, value: Any) -> list:
        """Give the assigned items, and undo the edit if they are the ensemble's own list."""
        own = getattr(self._fitted_ensemble(), name)
        edited_in_place = value is own
        if not isinstance(value, Iterable):
            raise ValueError(f"{name} must be a list; got {value!r}.")
        items = list(value)
        if edited_in_place:
            own[:] = self._cache.get(name, items)
        return items

    def _check_members(self, members: list, added: list) -> None:
        ensemble = self.ensemble_
        if not members:
            raise ValueError("estimators_ must hold at least one member; got none.")
        if added and has_categories(ensemble):
            raise ValueError(
                "estimators_ must hold only this forest's own trees with categorical_features; got "
                f"{len(added)} other(s), which may encode the categories differently."
            )
        if added and self.pool_statistic_ == "median":
            raise ValueError(
                "estimators_ must hold only this model's own trees with pool_statistic_='median'; "
                f"got {len(added)} other(s), whose training targets are unknown."
            )
        if self._pooling != PLAIN and not all(map(is_tree, added)):
            raise ValueError(
                "estimators_ must hold only trees in a pooled model; got another member."
            )
        expected = getattr(ensemble, "n_features_in_", None), self.n_outputs_
        for member in added:
            if not hasattr(member, "predict") or is_classifier(member) != is_classifier(self):
                raise ValueError(
                    f"estimators_ must hold fitted {self._task.name}s; got {member!r}."
                )
            check_is_fitted(member)
            if is_classifier(self) and len(member.classes_) != len(ensemble.classes_):
                raise ValueError(
                    f"estimators_ must hold members that know {len(ensemble.classes_)} classes; "
                    f"got {member!r} with {len(member.classes_)}."
                )
            found = (
                getattr(member, "n_features_in_", expected[0]),
                getattr(member, "n_outputs_", expected[1]),
            )
            if found != expected:
                raise ValueError(
                    f"estimators_ must hold members whose (features, outputs) number {expected}; "
                    f"got {member!r} with {found}."
                )


def _with_members(earlier: Any, members: list) -> Any:
    """Give a copy of the ensemble, which may be the user's frozen one, with these members."""
    ensemble = copy(earlier)
    ensemble.estimators_ = members
    if is_vote(ensemble):
        names = {id(member): name for name, member in earlier.named_estimators_.items()}
        named = {names.get(id(member), f"added_{id(member):x}"): member for member in members}
        ensemble.estimators, ensemble.named_estimators_ = list(named.items()), Bunch(**named)
        ensemble.weights = None
        return ensemble
    ensemble.n_estimators = len(members)
    if is_bag(ensemble):
        ensemble.estimators_features_ = _columns_of(members, earlier)
    return ensemble


def _columns_of(members: list, bag: Any) -> list[NDArray]:
    known = {}
    if len(bag.estimators_) == len(bag.estimators_features_):
        known = dict(zip(map(id, bag.estimators_), bag.estimators_features_, strict=True))
    everything = np.arange(bag.n_features_in_)
    takes_all = all(np.array_equal(columns, everything) for columns in bag.estimators_features_)
    if not takes_all and not all(id(member) in known for member in members):
        raise ValueError(
            "estimators_ must hold only this bag's own members when it samples features; got "
            "others, whose columns are unknown. Merge scikit-learn's bags and freeze the result."
        )
    return [known.get(id(member), everything) for member in members]
