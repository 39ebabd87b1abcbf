"""Nested dicts and lists with arrays, as JSON and one run of bytes.

A pickled array names modules of its own NumPy, which an older one lacks. These name nothing.
"""

import json
from math import prod
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

_ARRAY = "<array>"  # the key of a dict that stands for one
_ALIGNMENT = 8
RECORD = "<record>"  # the key under which a stored record has the word for its class


class Damage(ValueError):
    """The error for anything in a compact model that does not fit together."""

    @classmethod
    def of(cls, what: Any) -> "Damage":
        return cls(
            f"This compact model is damaged ({what}). Load another copy of its file, or make it "
            "again from the full model."
        )


class Archive(NamedTuple):
    """The arrays in ``layout`` are places in ``data``."""

    layout: str
    data: bytes
    checksum: int

    @classmethod
    def of(cls, value: Any) -> "Archive":
        data = bytearray()

        def as_json(other: Any) -> Any:
            if isinstance(other, np.generic) and other.dtype.kind in "biufU":
                return other.item()
            if not isinstance(other, np.ndarray):
                raise ValueError(
                    f"compact cannot store {other!r}, a {type(other).__name__}: a compact model "
                    "holds only numbers, text and arrays. If it names a column, rename that to "
                    "text and fit again. Or keep the full model."
                )
            if other.dtype == object:
                return other.tolist()
            is_constant = other.size > 1 and bool((other == other.flat[0]).all())
            place = [other.dtype.str, other.shape, len(data), is_constant]
            data.extend((other.flat[:1] if is_constant else other).tobytes())
            data.extend(bytes(-len(data) % _ALIGNMENT))
            return {_ARRAY: place}

        layout = json.dumps(value, default=as_json, separators=(",", ":"))
        return cls(layout, bytes(data), crc32(data, crc32(layout.encode())))

    def check(self) -> None:
        are_typed = isinstance(self.layout, str) and isinstance(self.data, bytes)
        if not are_typed or crc32(self.data, crc32(self.layout.encode())) != self.checksum:
            raise Damage.of("its checksum is wrong")

    def value(self) -> Any:
        """Return what was stored, with read-only views of the bytes for its arrays."""

        def restored(found: dict) -> Any:
            if _ARRAY not in found:
                return found
            dtype, shape, start, is_constant = found[_ARRAY]
            array = np.frombuffer(self.data, dtype, 1 if is_constant else prod(shape), start)
            return np.full(shape, array[0], dtype) if is_constant else array.reshape(shape)

        return json.loads(self.layout, object_hook=restored)
