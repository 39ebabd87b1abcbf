"""What the boosted forests share: a raw table in front, and a first forest to build on."""

from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sklearn
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._encoding import TableEncoder, encoding_of, holds_only_numbers
from .._held_out import Splits, WeightsEveryPart, cv_for_rows, listed_cv, requested_splits
from .._models import Encoded, Model
from .._tasks import FEWEST_ROWS, Regression, Task, TrainingSet
from .._utils import FORMAT_VERSION, Floats, RandomStateLike, check_format, is_integer, to_seed
from ._estimator import HoldsModel

# From 1.9 on, scikit-learn takes a share of the weights' sum, and not of the rows.
_SHARES_ARE_OF_WEIGHTS = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9)
_FEWEST_TREES = 10  # of which three miss most rows, as a choice needs
FEWEST_ERRORS = 3 * FEWEST_ROWS  # so that enough remain after folds and zero weights


class Prepared(NamedTuple):
    """A training set of numbers, the ``cv`` that splits it, and any encoder that made it."""

    data: TrainingSet
    cv: Any
    encoder: TableEncoder | None = None

    def for_errors(self, errors: Floats, has_error: NDArray, splits: Splits | None) -> Any:
        """Return the same for a second forest, or None if these rows cannot be split as asked.

        ``errors`` are those of the marked rows, and ``splits`` the first forest's.
        """
        rows = np.flatnonzero(has_error)
        groups = None if self.data.groups is None else np.asarray(self.data.groups).ravel()[rows]
        data = replace(self.data.subset(rows), y=errors, groups=groups)
        cv = cv_for_rows(self.cv, has_error)
        if _can_split(cv, data):
            return Prepared(data, cv)
        cv = cv_for_rows(splits, has_error)  # for a cv that stratifies, or that counts rows
        return Prepared(replace(data, groups=None), cv) if cv else None


def _can_split(cv: Any, data: TrainingSet) -> bool:
    """Tell whether ``cv`` and ``groups``, if there are any, can make folds of these rows too."""
    try:
        # A copy, or a RandomState in it would move on.
        return (cv is None and data.groups is None) or bool(
            requested_splits(Regression(), deepcopy(cv), data)
        )
    except (ValueError, IndexError):
        return False


class BuiltOnAForest(WeightsEveryPart, HoldsModel, BaseEstimator):
    """A subclass fits ``forest_`` and more to a ``Prepared`` set, and composes them as a model."""

    # False, or a search with a group splitter would ask whether groups is meant for us too.
    __metadata_request__fit: ClassVar = {"groups": False}

    n_estimators: int
    max_samples: float | None
    cv: Any
    random_state: RandomStateLike
    forest_: Any
    # Defaults, for a subclass whose constructor sets only the parameters of version 0.5.
    categorical_features: Any = "from_dtype"

    def _model_of_numbers(self, params: dict[str, Any]) -> Model:
        raise NotImplementedError

    def _importances_of_numbers(self) -> Floats:
        raise NotImplementedError

    def _prepared(self, task: Task, data: TrainingSet, target_type: str) -> Prepared:
        """Encode X, unless it holds only numbers."""
        cv = listed_cv(self.cv)
        if holds_only_numbers(data.X, self.categorical_features):
            return Prepared(data, cv)
        if hasattr(cv, "split") and not type(cv).__module__.startswith("sklearn."):
            cv = requested_splits(task, cv, data)  # it may read the user's own columns
            data = replace(data, groups=None)
        encoder = TableEncoder(
            categorical_features=self.categorical_features,
            target_type=target_type,
            cv=cv,
            random_state=self.random_state,
        )
        encoded = encoder.__bmm_encode__(data.X, data.y, data.sample_weight, data.groups)
        return Prepared(replace(data, X=encoded.X, unencoded=encoded.unencoded), cv, encoder)

    def _rows_for_a_tree(self, data: TrainingSet, times: int = 1) -> Any:
        """Return a forest's ``max_samples``: ``times`` ours, or None if that is all the rows."""
        most = self.max_samples
        n_rows = len(data.y)
        is_share = isinstance(most, Real) and not is_integer(most) and 0 < float(most) <= 1
        if isinstance(most, bool) or not (
            most is None or is_share or (is_integer(most) and most > 0)
        ):
            raise ValueError(
                f"max_samples must be a positive integer, a share in (0, 1] or None; got {most!r}."
            )
        if most is None or times * most >= (1 if is_share else n_rows):
            return None
        if is_share and _SHARES_ARE_OF_WEIGHTS:
            return max(1, int(times * most * n_rows))
        return times * most

    def _size_of_second_forest(self) -> int:
        return max(self.n_estimators // 2, _FEWEST_TREES)

    def _seed_of_second_forest(self) -> int:
        """Return another seed, or each tree would draw the same rows as one of the first's."""
        return (to_seed(self.random_state) + 1) % 2**32

    def _keep_first(self, encoder: TableEncoder | None, forest: Any) -> None:
        self.encoder_ = encoder
        self.forest_ = forest
        self.n_outputs_ = forest.n_outputs_
        self.format_version_ = FORMAT_VERSION

    def __bmm_model__(self, params: dict[str, Any]) -> Model:
        check_is_fitted(self)
        model = self._model_of_numbers(params)
        return model if self.encoder_ is None else Encoded(self.encoder_, model)

    @property
    def feature_importances_(self) -> Floats:
        """The trees' importances of the columns of X, each summed over its encoded features."""
        check_is_fitted(self)
        importances = self._importances_of_numbers()
        if self.encoder_ is None:
            return importances
        return encoding_of(self.encoder_).by_column(importances)

    @property
    def n_features_in_(self) -> int:
        """The number of columns in ``fit``."""
        return self._reader().n_features_in_

    @property
    def feature_names_in_(self) -> NDArray:
        """Their names, if X had them."""
        return self._reader().feature_names_in_

    def _reader(self) -> Any:
        check_is_fitted(self)
        return self.forest_ if self.encoder_ is None else self.encoder_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version_", FORMAT_VERSION), type(self).__name__)
        if "forest_" in state:  # version 0.5 had no encoder
            state = {"encoder_": None} | state | {"format_version_": FORMAT_VERSION}
        super().__setstate__(state)
