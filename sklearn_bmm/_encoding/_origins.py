"""Where each feature of a model comes from, for those who judge a row by its features alone."""

from typing import Any, NamedTuple

import numpy as np

from .._utils import column_names, is_frame
from ._encoding import VALUE
from ._reading import DATES
from ._table import TableEncoding

# The days after which a part of a date comes again.
_PERIODS = {"hour": 1.0, "weekday": 7.0, "day_of_year": 365.0, "weekday_of_month": 365.0}


class Origin(NamedTuple):
    """One feature.

    Attributes
    ----------
    column : int
    label : str
        How a message names that column.
    is_number, is_date : bool
        Whether it is the column's own value.
    is_level : bool
        Whether it is read by a category's level. ``share_new`` of the held-out rows then had a new
        one, which gave ``of_a_new_level``.
    period : float
        For a part of a date, the days after which it comes again, if ever. Otherwise 0.
    """

    column: int
    label: str
    is_number: bool = False
    is_date: bool = False
    is_level: bool = False
    period: float = 0.0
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
        if own.kind == DATES:
            parts = own.parts + [lookup.part for lookup in own.lookups for _ in lookup.names]
            origins += [
                plain._replace(is_date=part == "days", period=_PERIODS.get(part, np.inf))
                for part in parts
            ]
            continue
        found = [plain._replace(is_number=part == VALUE) for part in own.parts]
        for lookup in own.lookups:
            is_told_apart = not (lookup.table[:-1] == lookup.table[-1]).all(axis=1).any()
            level = plain._replace(
                is_level=own.has_categories,
                share_new=lookup.share_unseen if own.has_categories and is_told_apart else 1.0,
            )
            found += [level._replace(of_a_new_level=new) for new in lookup.table[-1].tolist()]
        origins += found + [plain] * (len(own.suffixes) - len(found))
    for column, pair in enumerate(encoding.pairs, len(encoding.columns)):
        origins += [Origin(column, "")] * len(pair.lookup.names)
    return origins
