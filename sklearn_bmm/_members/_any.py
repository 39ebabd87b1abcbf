"""Members of any kind, reached through their own ``predict``."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.utils import check_array

from ._base import Members


class Voters(Members):
    """Any regressors, which take X as the user gave it and check it themselves."""

    def checked_table(self, X: Any, estimator: Any) -> Any:
        if issparse(X):
            return X.tocsr()
        return X if hasattr(X, "__getitem__") else np.asarray(X)

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        return (member.predict(X) for member in self.ensemble.estimators_)


class BaggedMembers(Members):
    """Any regressors, each on its own columns."""

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        X = check_array(X, dtype=None, accept_sparse="csr", ensure_all_finite=False)
        bag = self.ensemble
        for member, columns in zip(bag.estimators_, bag.estimators_features_, strict=True):
            yield member.predict(X[:, columns], **self.params)
