"""Search and read small tables, in ways that also run on the tensors of an ONNX graph.

A table has shape (n_features, k). Places are whole numbers as doubles, with the features last.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_FEW_COMPARISONS = 2**14  # up to which one call beats a search for each feature


def place_among(values: NDArray, cells: Any) -> Any:
    """Give the place of the last of the sorted ``values`` that a cell reaches, or 0."""
    k = values.shape[1]
    if isinstance(cells, np.ndarray):
        if cells.size * k <= _FEW_COMPARISONS:
            return (cells[..., None] >= values[:, 1:]).sum(axis=-1, dtype=np.float64)
        each = [np.searchsorted(own[1:], cells[..., i], "right") for i, own in enumerate(values)]
        return np.where(np.isnan(cells), 0.0, np.stack(each, axis=-1))
    padded = np.pad(values.astype(np.float64), [(0, 0), (0, k)], constant_values=np.inf)
    places = np.where(np.equal(cells, cells), 0.0, 0.0)
    for step in (2.0**power for power in reversed(range(k.bit_length()))):
        places = np.where(cells >= read_at(padded, places + step), places + step, places)
    return places


def read_at(table: NDArray, places: Any) -> Any:
    """Return doubles."""
    places = places + table.shape[1] * np.arange(float(len(table)))
    if isinstance(places, np.ndarray):
        return table.ravel()[places.astype(np.intp)].astype(np.float64)
    return places.places_in(table)
