"""What a column can become, judged without the target."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import MISSING_TEXT
from ._calendar import ORDINARY_DAYS, PLAIN_PARTS, SPECIAL_DAYS
from ._encoding import LEVEL, VALUE, ColumnEncoding, Lookup, part_of
from ._reading import DATES, TEXT, Column

# Of the cells that are present. With so many alone in their level, new rows will match none, and
# with so many that read as numbers, the rest are remarks such as "unknown".
_NEARLY_ALL = 0.9


class Factor(NamedTuple):
    """A column's text, or a ``part`` of its date, whose levels are yet to learn from the target."""

    part: str
    levels: Any
    codes: NDArray


class ColumnPlan(NamedTuple):
    """The ``encoding`` has the features that need no target."""

    encoding: ColumnEncoding
    factors: list[Factor]


def planned(column: Column, is_counted: NDArray, is_named: bool) -> ColumnPlan:
    """``is_counted`` marks the rows with weight. ``is_named``: the user calls it a category."""
    parts = [VALUE]
    lookups: list[Lookup] = []
    factors: list[Factor] = []
    if column.kind == DATES:
        parts = [part for part in PLAIN_PARTS if _is_needed(column, part, is_counted)]
        factors = _date_factors(column) if parts else []
    elif column.kind == TEXT:
        parts, lookups, factors = _planned_text(column, is_counted, is_named)
    encoding = ColumnEncoding(column.name, column.kind, parts, lookups, column.zone)
    return ColumnPlan(encoding, factors)


def _is_needed(column: Column, part: str, is_counted: NDArray) -> bool:
    """Tell whether a part of a date varies, as the hour of plain days does not."""
    values = part_of(column, part)[is_counted]
    values = values[~np.isnan(values)]
    return bool(len(values)) and (part == PLAIN_PARTS[0] or values.min() < values.max())


def _date_factors(column: Column) -> list[Factor]:
    """Return those that have several levels, and several rows in some."""
    factors = {}
    for part in (*ORDINARY_DAYS, *SPECIAL_DAYS):
        # A missing date is a level that no key matches later, so it has no effect.
        keys = np.nan_to_num(part_of(column, part), nan=np.inf)
        factors[part] = Factor(part, *np.unique(keys, return_inverse=True))
    if len(factors["moment"].levels) == len(factors["day"].levels):
        del factors["moment"]
    return [factor for factor in factors.values() if 1 < len(factor.levels) < len(column)]


def _planned_text(
    column: Column, is_counted: NDArray, is_named: bool
) -> tuple[list[str], list[Lookup], list[Factor]]:
    assert column.levels is not None
    texts, codes = column.levels
    sizes = np.bincount(codes[is_counted], minlength=len(texts))
    n_levels = np.count_nonzero(sizes)
    if n_levels <= 2:
        return [], [_indicator(texts, sizes)] if n_levels == 2 else [], []
    present = sizes[np.array(texts, dtype=object) != MISSING_TEXT]
    are_numbers = np.isfinite(column.numbers()[is_counted]).sum() > _NEARLY_ALL * present.sum()
    if np.sum(present == 1) <= _NEARLY_ALL * present.sum():
        return [VALUE] * bool(are_numbers), [], [Factor(LEVEL, texts, codes)]
    return [VALUE] * bool(are_numbers and not is_named), [], []


def _indicator(texts: list[str], sizes: NDArray) -> Lookup:
    """Return 0 and 1 for the two levels that have rows. Any other gets the share of ones."""
    first, second = np.flatnonzero(sizes)
    table = np.array([[0], [1], [sizes[second] / sizes.sum()]], dtype=np.float32)
    return Lookup(LEVEL, [texts[first], texts[second]], [texts[second]], table)
