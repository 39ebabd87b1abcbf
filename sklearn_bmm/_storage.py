"""Store fitted models so that no file names a private class.

A part of a model is a *record*: a dataclass or a named tuple of arrays, built-in values, public
estimators and other records. It is stored as a dict of its fields, under a word that never changes.
So its class can move or be renamed, and skops has only our public estimators to trust.
"""

import operator
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, TypeVar

from sklearn.base import BaseEstimator

from ._migrate import migrated
from ._utils import RECORD

_Class = TypeVar("_Class", bound=type)

_WORDS: dict[type, str] = {}
_CLASSES: dict[str, Any] = {}
# A record that occurs twice is stored once, with a label, and after that as its label alone.
_LABEL = "<label>"


def record(word: str) -> Callable[[_Class], _Class]:
    """Decorate a class that is stored under this word.

    One that stores something else than its fields defines ``as_fields`` and ``from_fields``.
    """

    def register(cls: _Class) -> _Class:
        _WORDS[cls] = word
        _CLASSES[word] = cls
        return cls

    return register


def as_state(value: Any) -> Any:
    """Replace the records in it, at any depth of lists and dicts, by dicts."""
    seen: dict[int, tuple[Any, dict, int]] = {}

    def converted(value: Any) -> Any:
        if type(value) not in _WORDS:
            return _with_items(value, converted)
        if id(value) in seen:
            _, state, label = seen[id(value)]
            state[_LABEL] = label
            return {RECORD: None, _LABEL: label}
        state = {RECORD: _WORDS[type(value)]} | _with_items(_fields_of(value), converted)
        seen[id(value)] = value, state, len(seen)  # held, so that no other object gets its id
        return state

    return converted(value)


def from_state(state: Any) -> Any:
    """Undo ``as_state``."""
    labelled: dict[int, Any] = {}

    def restored(state: Any) -> Any:
        if type(state) is not dict or RECORD not in state:
            return _with_items(state, restored)
        if state[RECORD] is None:
            return labelled[state[_LABEL]]
        cls = _CLASSES[state[RECORD]]
        found = {name: restored(own) for name, own in state.items() if name not in (RECORD, _LABEL)}
        value = getattr(cls, "from_fields", cls)(**found)
        if _LABEL in state:
            labelled[state[_LABEL]] = value
        return value

    return restored(state)


def _fields_of(value: Any) -> dict[str, Any]:
    if hasattr(value, "as_fields"):
        return value.as_fields()
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value._asdict()


def _with_items(value: Any, change: Callable[[Any], Any]) -> Any:
    """Change the items of a list or a dict. If none changes, it stays shared with other models."""
    if type(value) not in (list, dict):
        return value
    items = list(value.values()) if type(value) is dict else value
    changed = list(map(change, items))
    if all(map(operator.is_, changed, items)):
        return value
    return dict(zip(value, changed, strict=True)) if type(value) is dict else changed


class StoresRecords(BaseEstimator):
    """An estimator whose attributes may be records. ``_stored_kind`` is as for ``migrated``."""

    _stored_kind: ClassVar[str]

    def __getstate__(self) -> dict[str, Any]:
        return as_state(dict(super().__getstate__()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            dict(from_state(migrated(state, self._stored_kind, type(self).__name__)))
        )
