"""Members of any kind, reached through their own ``predict``."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._utils import as_mixed_table, batches, convert, count_rows
from ._base import Members

_LEAVES_AT_ONCE = 2**21  # 16 MiB from each call of apply


class Voters(Members):
    """Members that get X whole and as the user gave it, since a row may depend on its neighbours.

    The table that ``blocks`` slices is therefore their predictions, (rows, outputs, members).
    """

    joblib_preference = "threads"

    def checked_table(self, X: Any, estimator: Any) -> Any:
        by_member = [self._ask(member, X) for member in self.ensemble.estimators_]
        return np.stack(
            [np.reshape(np.asarray(values), (-1, self.n_outputs)) for values in by_member], axis=-1
        )

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        return iter(np.moveaxis(X, -1, 0))


class BaggedMembers(Members):
    """Members of any kind, each on its own columns."""

    def _as_table(self, X: Any) -> Any:
        # At once: block by block, a data frame could become arrays of differing types.
        return convert(X, self.owner)

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        return (
            self._ask(member, columns_of_member)
            for member, columns_of_member in self._with_columns(X)
        )

    def _each_leaves(self, X: Any) -> Iterator[NDArray]:
        return (
            member.apply(columns_of_member) for member, columns_of_member in self._with_columns(X)
        )

    def in_all_outputs(self, member: Any, values: NDArray) -> NDArray:
        """A member may have missed classes, and give two columns though it saw only one."""
        gives_probabilities = self.classifies and hasattr(member, "predict_proba")
        if not gives_probabilities or len(member.classes_) == self.n_outputs:
            return super().in_all_outputs(member, values)
        widened = np.zeros((len(values), self.n_outputs))
        widened[:, member.classes_] = values[:, : len(member.classes_)]
        return widened

    def _with_columns(self, X: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each member with the columns of X that it reads."""
        bag = self.ensemble
        for member, columns in zip(bag.estimators_, bag.estimators_features_, strict=True):
            yield member, X[:, columns]


class ForestMembers(Members):
    """A forest's members of any kind. Each is asked through the forest, which encodes X."""

    joblib_preference = "threads"

    def _as_table(self, X: Any) -> Any:
        return as_mixed_table(X, self.owner)

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        return (self._ask(with_only(self.ensemble, [m]), X) for m in self.ensemble.estimators_)

    def _each_leaves(self, X: Any) -> Iterator[NDArray]:
        trees = self.ensemble.estimators_
        for some in batches(len(trees), _LEAVES_AT_ONCE // count_rows(X)):
            yield from with_only(self.ensemble, trees[some]).apply(X).T


def with_only(forest: Any, members: list) -> Any:
    """Give a copy of ``forest`` with these members, which works silently in this thread."""
    part = copy(forest)
    part.estimators_, part.n_jobs, part.verbose = members, 1, 0
    return part
