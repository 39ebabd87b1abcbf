"""Where each feature of a model comes from, for those who judge a row by its features alone."""

from typing import Any, NamedTuple

import numpy as np

from .._utils import column_names, is_frame
from ._encoding import LEVEL, VALUE
from ._reading import DATES
from ._table import TableEncoding


class Origin(NamedTuple):
    """One feature. ``label`` names its ``column`` in a message.

    It ``is_number`` or ``is_date`` if it is the column's own value. If it ``is_level``, it is read
    by a category's level: ``share_new`` of the held-out rows had a new one, which gave
    ``of_a_new_level``. One that ``ends_with_training`` tells nothing of a later date.
    """

    column: int
    label: str
    is_number: bool = False
    is_date: bool = False
    is_level: bool = False
    ends_with_training: bool = False
    share_new: float = 1.0
    of_a_new_level: float = np.inf


def origins_of_numbers(X: Any, n_features: int) -> list[Origin]:
    names = column_names(X) if is_frame(X) else range(n_features)
    return [Origin(column, repr(name), is_number=True) for column, name in enumerate(names)]


def origins_of_encoded(encoding: TableEncoding) -> list[Origin]:
    """A pair of columns counts as one more column."""
    origins = []
    for column, own in enumerate(encoding.columns):
        plain = Origin(column, repr(own.name))
        value = plain._replace(
            is_number=own.kind != DATES,
            is_date=own.kind == DATES,
            ends_with_training=own.kind == DATES,
        )
        found = [value if part in (VALUE, "days") else plain for part in own.parts]
        for lookup in own.lookups:
            is_told_apart = not (lookup.table[:-1] == lookup.table[-1]).all(axis=1).any()
            if own.has_categories and lookup.part == LEVEL and is_told_apart:
                found += [
                    plain._replace(is_level=True, share_new=lookup.share_unseen, of_a_new_level=new)
                    for new in lookup.table[-1].tolist()
                ]
            else:
                is_one_off = lookup.part in ("day", "moment", "week")
                found += [plain._replace(ends_with_training=is_one_off)] * len(lookup.names)
        origins += found + [plain] * (len(own.suffixes) - len(found))
    for column, pair in enumerate(encoding.pairs, len(encoding.columns)):
        origins += [Origin(column, "")] * len(pair.lookup.names)
    return origins
