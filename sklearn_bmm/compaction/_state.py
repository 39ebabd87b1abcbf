"""Any composition of parts as nested dicts, lists and arrays, and back.

A part is stored as its class's name and its fields, so renaming either changes the stored format.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .._encoding import TableEncoder
from .._models import Forest, Model
from .._predictor import Calibration, Filling, Mixture, Trend
from ._forests import forest_fields, rebuilt_forest

_CLASS = "<class>"
_VALUES = Calibration, Filling, Mixture, Trend
_PARTS: dict[str, Any] = {cls.__name__: cls for cls in (*Model.__subclasses__(), *_VALUES)}


def as_state(value: Any) -> Any:
    """Take a model, or anything in one."""
    if isinstance(value, Forest):
        found = forest_fields(value)
    elif isinstance(value, TableEncoder):
        state = value.__getstate__()
        found = {name: state[name] for name in state if name.endswith("_") or name == "_encoding"}
    elif is_dataclass(value):
        found = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        found = dict(zip(type(value).__match_args__, value, strict=True))  # type: ignore[attr-defined]
    else:
        return value
    return {_CLASS: type(value).__name__} | {name: as_state(part) for name, part in found.items()}


def from_state(state: Any, reader: Any) -> Any:
    """``reader`` is as for ``rebuilt_forest``, unless an encoder takes its place."""
    if not (isinstance(state, dict) and _CLASS in state):
        return state
    name = state[_CLASS]
    reader = None if "encoder" in state else reader
    found = {key: from_state(part, reader) for key, part in state.items() if key != _CLASS}
    if name == Forest.__name__:
        return rebuilt_forest(found, reader)
    if name != TableEncoder.__name__:
        return _PARTS[name](**found)
    encoder = TableEncoder()
    if "feature_names_in_" in found:
        found["feature_names_in_"] = np.array(found["feature_names_in_"], dtype=object)
    encoder.__setstate__(found)
    return encoder
