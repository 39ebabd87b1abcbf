"""Continue a fitted ensemble without touching it, so that a refused refit loses nothing.

A forest derives ``estimators_samples_`` from its latest fit. If that differs from the fit that
grew a tree, rows which the tree has seen would pass for out of bag. So a fit
keeps a fingerprint of what decided them.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from .._folds import TrainingSet
from .._trees import Tables, is_bag, is_vote
from .._utils import as_mixed_table, batches, convert, parse_numbers, take_rows, warn

_CELLS_AT_ONCE = 2**17  # 1 MiB for each temporary array


@dataclass(frozen=True)
class Earlier:
    """The last fit, for a warm start; ``check_columns`` raises unless an X has its columns."""

    ensemble: Any
    n_outputs: int
    tables: Tables
    sampling_key: str | None
    samples_are_lost: bool
    check_columns: Callable[[Any], Any]


@dataclass(frozen=True)
class Inheritance:
    """What a fit takes over from the last one: nothing, unless it is a warm start.

    ``same_rows`` says that all members, old and new, draw their rows in the same known way.
    """

    key: str | None = None
    same_rows: bool = True
    earlier: Any = None
    tables: Tables = field(default_factory=dict)
    samples_are_lost: bool = False

    @property
    def members(self) -> list:
        """The earlier members."""
        return [] if self.earlier is None else self.earlier.estimators_

    def pass_to(self, ensemble: Any) -> None:
        """Give an unfitted ``ensemble`` the earlier one's state, in lists that it may extend."""
        for name, value in ({} if self.earlier is None else vars(self.earlier)).items():
            vars(ensemble).setdefault(name, list(value) if isinstance(value, list) else value)


def inheritance(
    earlier: Earlier | None, ensemble: Any, data: TrainingSet, uses_rows: bool
) -> Inheritance:
    """Refuse a warm start on other columns or outputs; ``uses_rows`` asks to hear of a doubt."""
    key = sampling_key(ensemble, data)
    is_warm = getattr(ensemble, "warm_start", False)
    if not (is_warm and earlier and type(earlier.ensemble) is type(ensemble)):
        return Inheritance(key)
    earlier.check_columns(data.X)
    if data.n_outputs != earlier.n_outputs:
        raise ValueError(
            f"y must have {earlier.n_outputs} output(s) with warm_start=True, as in the "
            f"earlier fit; got {data.n_outputs}."
        )
    if data.classes is not None and not np.array_equal(data.classes, earlier.ensemble.classes_):
        raise ValueError(
            f"y must have the classes {earlier.ensemble.classes_.tolist()} with warm_start=True, "
            f"as in the earlier fit; got {data.classes.tolist()}."
        )
    same = same_rows(key, earlier.sampling_key, data, uses_rows)
    return Inheritance(
        key if same else None, same, earlier.ensemble, earlier.tables, earlier.samples_are_lost
    )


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
