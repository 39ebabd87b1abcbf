"""What every estimator that holds a ``Model`` has in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._models import Model, NewTable
from .._utils import naming_bad_columns


class HoldsModel:
    """An estimator whose predictions are those of a ``Model``."""

    n_jobs: int | None
    verbose: int

    def __bmm_model__(self, params: dict[str, Any]) -> Model:
        """Build the model from the fitted attributes, for ``model_of``, or raise if unfitted."""
        raise NotImplementedError

    @contextmanager
    def _reading(self, X: Any, params: dict[str, Any]) -> Iterator[tuple[Model, NewTable]]:
        """Give the fitted model and X as its table, and explain an error that X's values cause."""
        model = self.__bmm_model__(params)
        with naming_bad_columns(X):
            yield model, NewTable(X, *self._n_jobs_and_verbose())

    def _n_jobs_and_verbose(self) -> tuple[int | None, int]:
        return self.n_jobs, self.verbose
