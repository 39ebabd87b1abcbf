"""A fingerprint of what decides the rows of a forest's trees.

A forest derives ``estimators_samples_`` from its latest fit. If that differs from the fit that
grew a tree, rows which the tree has seen would pass for out of bag.
"""

import hashlib
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from .._members import is_bag, is_vote
from .._tasks import TrainingSet
from .._utils import as_mixed_table, batches, convert, parse_numbers, take_rows, warn

_CELLS_AT_ONCE = 2**17  # 1 MiB for each temporary array


def sampling_key(ensemble: Any, data: TrainingSet) -> str | None:
    """Give "<settings, y and weights>:<X>" for a forest, and None for any other ensemble."""
    if is_bag(ensemble) or is_vote(ensemble):
        return None
    settings = repr([ensemble.bootstrap, ensemble.max_samples]).encode()
    y = data.y
    if data.classes is not None:
        settings += repr(ensemble.class_weight).encode()
        y = np.searchsorted(data.classes, y)
    weights = data.sample_weight
    weights = b"" if weights is None else parse_numbers(weights, "sample_weight").tobytes()
    targets = hashlib.sha256(settings + y.tobytes() + weights).hexdigest()
    return f"{targets}:{_digest_of_rows(data.X)}"


def same_rows(key: str | None, earlier: str | None, data: TrainingSet, warns: bool) -> bool:
    """Tell whether two results of ``sampling_key`` stand for the same rows of every tree."""
    if key is None:
        return False
    if earlier != key.partition(":")[0]:
        return earlier == key
    # Format 1 left X out. Its rows can only have moved unnoticed among equal targets.
    if warns and len(np.unique(data.y, axis=0)) < len(data.y):
        warn(
            "warm_start=True cannot check the order of rows with equal targets in a "
            "model stored by version 0.1. If X has changed, seen rows pass for unseen."
        )
    return True


def _digest_of_rows(X: Any) -> str:
    """Digest the values that trees read, whichever container holds them."""
    try:
        table = as_mixed_table(X, "fit")
        width = table.nnz // table.shape[0] if issparse(table) else table.shape[1]
        # As sparse rows, with one digest for each of their three arrays, so that neither the
        # container nor the size of the blocks shows.
        digests = [hashlib.sha256() for _ in range(3)]
        for rows in batches(table.shape[0], _CELLS_AT_ONCE // max(1, width)):
            block = csr_array(convert(take_rows(table, rows), "fit", np.float32), copy=True)
            block.eliminate_zeros()
            parts = np.diff(block.indptr), block.indices, np.nan_to_num(block.data, nan=np.inf)
            for digest, part in zip(digests, parts, strict=True):
                digest.update(part.astype(np.float64).tobytes())
    except (TypeError, ValueError):
        return ""  # categories, which rule a warm start out, or an X that the forest will refuse
    return hashlib.sha256(b"".join(digest.digest() for digest in digests)).hexdigest()
