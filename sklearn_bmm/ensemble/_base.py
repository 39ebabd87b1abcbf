"""What all the estimators share: fit a scikit-learn ensemble, then aggregate its members."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from inspect import signature
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from .._encoding import target_from_text
from .._folds import FoldPlan, Task, TrainingSet
from .._model import ClassFactors, HoldsModel, Model, Rescaling
from .._trees import Tables, is_bag
from .._tuning import (
    Earlier,
    FittedForest,
    GrowsForest,
    WeightsEveryPart,
    check_draws_fit,
    check_monotonic,
    fit_ensemble,
    make_plan,
    tuning_of,
)
from .._utils import (
    DEFAULT_REQUESTS,
    Floats,
    check_alpha,
    check_seedable,
    tidy_sparse,
    to_seed,
    without_autologging,
)
from ..aggregation import Aggregator
from ._attributes import drop_held_out_results, fitted_state, model_from_attributes
from ._delegation import EnsembleDelegate
from ._editing import check_members, with_members
from ._routing import joint_routing, members_take, with_requests

_Model = TypeVar("_Model", bound="BaseBMMEnsemble")


def ensemble_random_state(random_state: Any) -> Any:
    """Pass a random state on as it is, except a Generator, which scikit-learn does not take."""
    check_seedable(random_state)
    return to_seed(random_state) if isinstance(random_state, np.random.Generator) else random_state


@cache
def parameter_names(cls: type) -> tuple[str, ...]:
    """Return the names of a class's constructor arguments."""
    return tuple(signature(cls).parameters)


class BaseBMMEnsemble(
    WeightsEveryPart, HoldsModel, GrowsForest, EnsembleDelegate, metaclass=ABCMeta
):
    """An estimator that wraps an averaging ensemble; a subclass says which, and for which task."""

    # False, or a search with a group splitter would ask whether groups is meant for us too.
    __metadata_request__fit: ClassVar = {"sample_weight": DEFAULT_REQUESTS["fit"], "groups": False}
    __metadata_request__score: ClassVar = {"sample_weight": DEFAULT_REQUESTS["score"]}

    _stored_kind = "ensemble"
    _task: ClassVar[Task]
    alpha: float | str
    method: str
    n_draws: int
    oob_loss: str | Callable
    n_jobs: int | None
    random_state: Any
    verbose: int
    method_: str
    n_outputs_: int
    draws_: Floats | None
    pool_size_: int
    pool_statistic_: str
    keep_distinct_: bool
    trend_: dict[str, Any] | None
    _tables: Tables
    _rescaling: Rescaling | ClassFactors | None
    trend: bool | str | None = False  # a classifier has no such parameter

    @abstractmethod
    def _new_ensemble(self) -> Any:
        """Build the unfitted ensemble that the parameters describe, or give the frozen one."""

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's ``locals()`` as they are, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    @property
    def _is_frozen(self) -> bool:
        return False

    def fit(
        self: _Model,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: Any = None,
        *,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> _Model:
        """Fit the ensemble, settle alpha and the pooling, and make the draws.

        If it raises, the estimator is left as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Passed to the ensemble, and used to weight the held-out rows.
        groups : array-like of shape (n_samples,), default=None
            With ``alpha="auto"`` or ``trend``, rows that share a label are held out together. Under
            metadata routing, ask for it with ``set_fit_request(groups=True)``.
        **params : dict
            Metadata for the members of a bag or a vote; needs metadata routing.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(TrainingSet(X, cast(Any, y), sample_weight, params, groups))
        return self

    @without_autologging()
    def _fit(
        self, given: TrainingSet, folds: FoldPlan | None = None, calibrates: bool = True
    ) -> FittedForest:
        ensemble = self._new_ensemble()
        data = self._checked(replace(given, X=tidy_sparse(given.X)), ensemble)
        draw_seed = partial(self._draw_seed, ensemble)
        plan = make_plan(
            self,
            self._task,
            ensemble,
            data,
            frozen=self._is_frozen,
            earlier=self._earlier(),
            folds=folds,
        )
        fitted = fit_ensemble(self, plan, data, draw_seed, calibrates)
        state = fitted_state(fitted)
        drop_held_out_results(self.__dict__)
        self.__dict__.update(state, _cache={})
        return fitted

    def _earlier(self) -> Earlier | None:
        """Return what a warm start needs of the last fit."""
        if "ensemble_" not in vars(self):
            return None
        return Earlier(
            ensemble=self.ensemble_,
            n_outputs=self.n_outputs_,
            tables=self._tables,
            training_record=self._training_record,
            samples_are_lost=self._samples_are_lost,
            check_columns=partial(validate_data, self, reset=False, skip_check_array=True),
        )

    def _checked(self, data: TrainingSet, ensemble: Any) -> TrainingSet:
        """Check y, and pass ``groups`` on to the members too if they ask for it."""
        task = self._task
        frozen = self._is_frozen
        auto = tuning_of(self.alpha) == "auto"
        if data.groups is not None and members_take(ensemble, "fit", "groups"):
            params = data.params | {"groups": data.groups}
            data = replace(data, params=params, groups=data.groups if auto else None)
        if frozen and not auto:  # y goes unused
            return data
        y = target_from_text(data.y) if task.calibrates else data.y
        data = replace(data, y=task.checked_target(y, type(self).__name__))
        return task.completed(data, ensemble, frozen)

    def _draw_seed(self, ensemble: Any) -> int:
        """Return the seed of the draws, without advancing the user's random state."""
        inherited = getattr(ensemble, "random_state", None)
        if self.random_state is None and isinstance(inherited, int | np.integer):
            return to_seed(inherited)
        # From a copy: scikit-learn grows the next members, in a warm start, from the same state.
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return to_seed(deepcopy(check_random_state(self.random_state)))
        return to_seed(self.random_state)

    def _new_draws(self, alpha: float, n_members: int) -> Floats | None:
        """Return ``draws_`` for an edited model, with as many draws as it had."""
        n_draws = self.n_draws if self.draws_ is None else 2 * len(self.draws_)
        seed = self._draw_seed(self.ensemble_)
        aggregator = Aggregator.checked(alpha, self.method_, n_draws, seed)
        check_draws_fit(aggregator, n_members)
        return aggregator.draw_weights(n_members)

    def predict_members(self, X: ArrayLike, **params: Any) -> Floats:
        """Give every member's prediction.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        **params : dict
            As for ``predict``.

        Returns
        -------
        ndarray of shape (n_samples, n_members) or (n_samples, n_outputs, n_members)
            What is aggregated, so with any pooling and trend, in the order of ``estimators_``. A
            classifier gives probabilities, of shape (n_samples, n_classes, n_members).
        """
        with self._reading(X, params) as (model, table):
            (forest,) = model.forests()
            members = forest.each_member(table.rows_for(forest))
        if isinstance(self._rescaling, Rescaling):  # classes are rescaled after the BMM
            members = self._rescaling.of(members)
        return members[:, 0] if self.n_outputs_ == 1 and self._task.name == "regressor" else members

    @property
    def model_(self) -> Model:
        """What predicts. It is made from the other attributes, so that it follows their edits."""
        return self._model_for({})

    def _model_for(self, params: dict[str, Any]) -> Model:
        return model_from_attributes(self, params)

    @property
    def alpha_(self) -> float:
        """The alpha in use. Setting it makes new draws."""
        self._fitted_ensemble()
        return self.__dict__["alpha_"]

    @alpha_.setter
    def alpha_(self, alpha: float) -> None:
        alpha = check_alpha(alpha, "alpha_")
        if "ensemble_" in vars(self) and alpha != self.alpha_:
            check_monotonic(Aggregator(alpha, self.method_), next(self.model_.forests()).members)
            self.draws_ = self._new_draws(alpha, len(self))
            self._rescaling = None  # which was measured at the other alpha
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
        check_members(self, members, added)
        ensemble = with_members(earlier, members)
        draws = self._new_draws(self.alpha_, len(members))
        # A forest finds a tree's rows from that tree's seed, a bag from a list of its own.
        if added or is_bag(ensemble):
            self.__dict__.update(_training_record=None, _samples_are_lost=True)
        self.__dict__.update(ensemble_=ensemble, draws_=draws)
        drop_held_out_results(self.__dict__)

    def _with_own_requests(self, ensemble: Any) -> Any:
        """Pass this estimator's requests for ``sample_weight`` on to the ensemble."""
        return with_requests(ensemble, super().get_metadata_routing())

    def get_metadata_routing(self) -> Any:
        """Give the metadata routing: that of the wrapped ensemble, and this estimator's own.

        Returns
        -------
        MetadataRequest or MetadataRouter
            The routing information.
        """
        return joint_routing(self._template(), super().get_metadata_routing())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_cache"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_cache": {}} if "ensemble_" in state else state)
