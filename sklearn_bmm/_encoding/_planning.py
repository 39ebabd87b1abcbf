"""What a training column is and what it can become, judged without the target."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import MISSING_TEXT, Floats, levels_of
from ._calendar import ORDINARY_DAYS, PLAIN_PARTS, SPECIAL_DAYS
from ._encoding import LEVEL, OTHER_WORDS, VALUE, ColumnEncoding, Lookup, part_of
from ._formats import MEASURE, NUMBER, RANK, Format, format_of, parsed
from ._matching import is_blank
from ._reading import (
    DATES,
    NUMBERS,
    TEXT,
    Column,
    is_category,
    ordered_levels,
    read_column,
    ticks_per_second,
)
from ._spellings import with_one_spelling
from ._words import has_words

# Of the cells that are present. With so many alone in their level, new rows will match none, and
# with so many that read as numbers, the rest are remarks such as "unknown".
_NEARLY_ALL = 0.9
_TRUTH = {"false": 0, "no": 0, "true": 1, "yes": 1, MISSING_TEXT: 0.5}


class Factor(NamedTuple):
    """A column's text, or a ``part`` of its date, whose levels are yet to learn from the target."""

    part: str
    levels: Any
    codes: NDArray


class ColumnPlan(NamedTuple):
    """The ``encoding`` has the ``column``'s features that need no target."""

    column: Column
    encoding: ColumnEncoding
    factors: list[Factor]
    has_words: bool = False
    may_pair: bool = True


def planned(name: Any, cells: Any, is_named: bool, trusts_types: bool, ranks: Floats) -> ColumnPlan:
    """Read a training column, and settle its kind.

    ``is_named``: the user calls it a category. If it ``trusts_types``, so does a categorical dtype.
    ``ranks`` are those of the targets, with NaN for a row that has no weight.
    """
    is_counted = ~np.isnan(ranks)
    is_listed = is_named or (trusts_types and is_category(cells))
    column = read_column(name, cells, is_listed)
    empty = ColumnEncoding(name, column.kind, [], [], column.zone)
    if column.is_empty:
        return ColumnPlan(column, empty, [])
    if column.kind != TEXT:
        return _of_values(
            column, replace(empty, ticks_per_second=ticks_per_second(cells)), is_counted
        )
    order = ordered_levels(cells) if is_listed else None
    found = None
    if order:
        found = Format(RANK, levels=order)
    elif not is_listed:
        found = format_of(column)
    if found is None:
        column, others = with_one_spelling(_sorted(column), ranks)
        return _of_names(column, replace(empty, other_spellings=others), is_counted)

    column = parsed(column, found)
    words, share_unread = _other_words(column)
    encoding = replace(
        empty, kind=column.kind, zone=column.zone, format=found, share_unread=share_unread
    )
    if column.kind != TEXT:
        return _of_values(column, encoding, is_counted)
    encoding = replace(encoding, parts=[VALUE] + [MEASURE] * (len(found.measures or ()) > 1))
    if order or (trusts_types and _may_be_ids(column, found)):
        column = _sorted(column)
        factors = _of_names(column, empty, is_counted).factors
        return ColumnPlan(column, encoding, factors)
    if len(words) < 2:  # one is told by the missing number
        return ColumnPlan(column, replace(encoding, kind=NUMBERS), [])
    table = np.r_[1 : len(words) + 1, 0].astype(np.float32)[:, None]
    return ColumnPlan(
        column, replace(encoding, lookups=[Lookup(LEVEL, words, [OTHER_WORDS], table)]), []
    )


def as_one_number(plan: ColumnPlan) -> ColumnPlan:
    """Plan a column that has a monotonic constraint, or raise if its values have no order."""
    column, encoding = plan.column, plan.encoding
    if column.is_empty or column.kind == NUMBERS or (encoding.format and column.kind == TEXT):
        return ColumnPlan(column, encoding, [], may_pair=False)
    if column.levels and {text.strip().lower() for text in column.levels.texts} <= _TRUTH.keys():
        # Missing values make a third level, and so a category. They get what an unseen one does.
        texts = [text for text in column.levels.texts if text != MISSING_TEXT]
        table = np.array([[_TRUTH[text.strip().lower()]] for text in [*texts, MISSING_TEXT]], "f")
        lookups = [Lookup(LEVEL, texts, ["true"], table)]
        return ColumnPlan(column, replace(encoding, parts=[], lookups=lookups), [], may_pair=False)
    found = "categories or text" if column.kind == TEXT else column.kind
    raise ValueError(
        "monotonic_cst must constrain numbers, booleans or ordered categories; got the column "
        f"{column.name!r}, which holds {found}. Give it an order, or turn it into numbers."
    )


def _sorted(column: Column) -> Column:
    assert column.levels is not None
    return replace(column, levels=levels_of(*column.levels))


def _other_words(column: Column) -> tuple[list[str], float]:
    """Return the texts that gave no value, with one for all blanks, and the others' share."""
    assert column.levels is not None
    texts, codes = column.levels
    used, sizes = np.unique(codes[np.isnan(column.numbers())], return_counts=True)
    words = [MISSING_TEXT if is_blank(texts[code]) else texts[code] for code in used.tolist()]
    return sorted(set(words)), float(sizes @ [word != MISSING_TEXT for word in words] / len(codes))


def _may_be_ids(column: Column, found: Format) -> bool:
    """Tell whether it holds plain whole numbers, and nothing else explains why they are text.

    Those as long as a postcode may be ids in any case, and so may those that their format doubts.
    """
    assert column.levels is not None
    texts = column.levels.texts
    if found.type != NUMBER or 10 * len(texts) > 9 * len(column):
        return False
    if found.may_be_ids or found.unit:
        return found.may_be_ids
    if all(text.isdigit() or text == MISSING_TEXT for text in texts):
        return True
    return all(re.fullmatch("[0-9]{5,6}|[^0-9]*", text) for text in texts)


def _of_values(column: Column, encoding: ColumnEncoding, is_counted: NDArray) -> ColumnPlan:
    if column.kind != DATES:
        return ColumnPlan(column, replace(encoding, parts=[VALUE]), [])
    parts = [part for part in PLAIN_PARTS if _is_needed(column, part, is_counted)]
    return ColumnPlan(
        column, replace(encoding, parts=parts), _date_factors(column) if parts else []
    )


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


def _of_names(column: Column, empty: ColumnEncoding, is_counted: NDArray) -> ColumnPlan:
    assert column.levels is not None
    texts, codes = column.levels
    sizes = np.bincount(codes[is_counted], minlength=len(texts))
    n_levels = np.count_nonzero(sizes)
    if n_levels <= 2:
        lookups = [_indicator(texts, sizes)] if n_levels == 2 else []
        return ColumnPlan(column, replace(empty, lookups=lookups), [])
    present = sizes[np.array(texts, dtype=object) != MISSING_TEXT]
    is_repeated = np.sum(present == 1) <= _NEARLY_ALL * present.sum()
    # Neighbouring ids are often alike, as postcodes are.
    are_numbers = (
        is_repeated
        and np.isfinite(column.numbers()[is_counted]).sum() > _NEARLY_ALL * present.sum()
    )
    encoding = replace(empty, parts=[VALUE] * bool(are_numbers))
    factors = [Factor(LEVEL, texts, codes)] * bool(is_repeated)
    return ColumnPlan(column, encoding, factors, has_words(column.levels))


def _indicator(texts: list[str], sizes: NDArray) -> Lookup:
    """Return 0 and 1 for the two levels that have rows. Any other gets the share of ones."""
    first, second = np.flatnonzero(sizes)
    table = np.array([[0], [1], [sizes[second] / sizes.sum()]], dtype=np.float32)
    return Lookup(LEVEL, [texts[first], texts[second]], [texts[second]], table)
