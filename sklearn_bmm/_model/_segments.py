"""Wider or narrower intervals within the large categories of a feature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._utils import Floats


@record("segments")
class Segments(NamedTuple):
    """Rows in which one of the ``features`` has its one of the ``values`` are a segment."""

    features: NDArray  # (segments,)
    values: Floats  # (segments,)
    log_factors: Floats  # (segments, outputs)

    def factors(self, cells: Any) -> Any:
        """Turn those features, (rows, 1, segments), into (rows, outputs, 1)."""
        is_in = np.where(np.equal(cells, self.values), 1.0, 0.0)
        return np.exp(is_in @ self.log_factors).transpose(0, 2, 1)

    def stretched(self, quantiles_at: Callable[[Floats], Any], levels: Floats, cells: Any) -> Any:
        """Stretch each row's quantiles about their median."""
        found = quantiles_at(np.r_[levels, 0.5])
        own = found.take(np.arange(len(levels)), axis=2)
        return own + (own - found.take([len(levels)], axis=2)) * (self.factors(cells) - 1.0)
