"""The loop over folds."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.parallel import Parallel, delayed

from .._utils import Floats
from ._plan import Splits

_Model = TypeVar("_Model")


def cross_fit(
    fit: Callable[[int, NDArray, NDArray], tuple[_Model, Floats]],
    splits: Splits,
    shape: tuple[int, ...],
    parallel: Parallel | None = None,
) -> tuple[list[_Model], Floats]:
    """Return each fold's model, and each row's held-out prediction, or NaN if no fold tests it.

    ``fit`` takes a fold's number, its training rows and its test rows. It returns a model, and what
    that predicts for the test rows. ``shape`` is that of the predictions for all rows.
    """
    if parallel is None:
        results = [fit(number, *split) for number, split in enumerate(splits)]
    else:
        results = parallel(delayed(fit)(number, *split) for number, split in enumerate(splits))
    held_out = np.full(shape, np.nan)
    for (_, predictions), (_, test) in zip(results, splits, strict=True):
        held_out[test] = predictions
    return [model for model, _ in results], held_out
