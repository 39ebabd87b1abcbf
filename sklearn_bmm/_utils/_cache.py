"""The one place that decides which arrays a fit keeps, and which it derives again."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import issparse

_Part = TypeVar("_Part")


class _Entry(NamedTuple):
    parts: list
    size: int
    is_costly: bool


class BoundedCache:
    """Keep sequences of arrays up to ``max_bytes`` in all, and drop the least recently used.

    A sequence has a part for each batch of trees. One that is too large to keep is never held
    whole: its parts are made as they are asked for.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._entries: dict[Hashable, _Entry] = {}  # the most recently used comes last
        self._too_large: set[Hashable] = set()

    def parts(
        self, key: Hashable, make: Callable[[], Iterable[_Part]], is_costly: bool = False
    ) -> Iterator[_Part]:
        """Yield what ``make`` yields. It is kept only if the caller reads it to the end.

        Once kept, a sequence that ``is_costly`` to make is never dropped for another.
        """
        if key in self._entries:
            self._entries[key] = self._entries.pop(key)
            yield from self._entries[key].parts
            return
        kept = []
        size = 0
        for part in make():
            if key not in self._too_large:
                kept.append(part)
                size += _size_of(part)
                if not self._make_room(size):
                    self._too_large.add(key)
                    kept.clear()
            yield part
        if key not in self._too_large and self._make_room(size):
            self._entries[key] = _Entry(kept, size, is_costly)

    def _make_room(self, size: int) -> bool:
        """Drop entries until so many more bytes fit. Tell whether they do."""
        excess = size + sum(entry.size for entry in self._entries.values()) - self._max_bytes
        for key in [key for key, entry in self._entries.items() if not entry.is_costly]:
            if excess <= 0:
                break
            excess -= self._entries.pop(key).size
        return excess <= 0


def _size_of(part: Any) -> int:
    """Add up the bytes of an array, a sparse matrix, or a tuple or list of them."""
    if isinstance(part, tuple | list):
        return sum(map(_size_of, part))
    if issparse(part):
        return part.data.nbytes + part.indices.nbytes + part.indptr.nbytes
    return part.nbytes if isinstance(part, np.ndarray) else 0
