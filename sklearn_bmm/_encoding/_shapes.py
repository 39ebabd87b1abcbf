"""Read the digits of many texts at once.

A text's *shape* is the text with a 0 for each digit. A million dates or prices have only a few
shapes, so a pattern is matched once for each, and NumPy reads the digits at the places it found.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

LONGEST = 48  # characters. No date or number is longer, and a document must not set the width
_TEXTS_AT_ONCE = 2**16  # whose characters stay in the processor's cache
_ZERO = ord("0")


def by_shape(texts: list[str]) -> Iterator[tuple[str, NDArray, NDArray]]:
    """Yield a shape, the places of texts that have it, and their characters, (n_texts, width)."""
    multipliers = np.random.default_rng(0).integers(2**63, size=LONGEST, dtype=np.uint64)
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        some = texts[start : start + _TEXTS_AT_ONCE]
        if (width := max(map(len, some))) > LONGEST:
            some, width = [text if len(text) <= LONGEST else "" for text in some], LONGEST
        width = max(width, 1)
        characters = np.array(some, dtype=f"U{width}").view(np.uint32).reshape(len(some), -1)
        shapes = np.where(characters - np.uint32(_ZERO) < 10, np.uint32(_ZERO), characters)
        if (shapes == shapes[0]).all():
            groups = [np.arange(len(some))]
        else:
            hashes = shapes @ multipliers[:width]
            order = np.argsort(hashes)
            groups = np.split(order, np.flatnonzero(np.diff(hashes[order])) + 1)
        for places in groups:
            yield str(shapes[places[0]].view(f"U{width}")[0]), start + places, characters[places]


def digits_at(shape: str, characters: NDArray, span: tuple[int, int]) -> NDArray:
    """Return the number that the digits in this span spell, whatever stands between them."""
    numbers = np.zeros(len(characters))
    for place in range(*span):
        if shape[place] == "0":
            numbers *= 10
            numbers += characters[:, place] - _ZERO
    return numbers
