"""Make one level of its spellings in training: letter case, spaces and Unicode forms."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from .._utils import MISSING_TEXT, Floats, levels_of
from ._encoding import OTHER_MISSING_TEXTS
from ._matching import tidied
from ._reading import Column

_UNLIKELY = 1e-3  # that chance made the targets differ so much between a level's cases


def with_one_spelling(column: Column, ranks: Floats) -> tuple[Column, list[str]]:
    """Return the column with each level's commonest spelling, and the spellings that gave way.

    ``ranks`` are those of the targets, with NaN for a row that has no weight.
    """
    assert column.levels is not None
    texts, codes = column.levels
    with_case = list(map(tidied, texts))
    without_case = [text.casefold() for text in with_case]
    if len(set(without_case)) == len(texts):
        return column, []
    fine, coarse = (
        np.unique(np.array(keys, dtype=object), return_inverse=True)[1]
        for keys in (with_case, without_case)
    )
    is_counted = ~np.isnan(ranks)
    levels = (
        fine
        if _differ(fine[codes][is_counted], coarse[codes][is_counted], ranks[is_counted])
        else coarse
    )
    # Text that spells a missing value stays what it is.
    levels = np.where(
        [text in (MISSING_TEXT, *OTHER_MISSING_TEXTS) for text in texts],
        len(texts) + np.arange(len(texts)),
        levels,
    )
    order = np.argsort(-np.bincount(codes, minlength=len(texts)), kind="stable")
    _, firsts, places = np.unique(levels[order], return_index=True, return_inverse=True)
    kept = order[firsts]
    new_codes = np.empty(len(texts), dtype=np.intp)
    new_codes[order] = places
    others = np.setdiff1d(np.arange(len(texts)), kept)
    merged = levels_of([texts[place] for place in kept], new_codes[codes])
    return replace(column, levels=merged), [texts[place] for place in others]


def _differ(fine: NDArray, coarse: NDArray, values: Floats) -> bool:
    """Tell by an F test whether the fine levels explain more than the coarse ones."""
    squares, counts = [], []
    for codes in (fine, coarse):
        sizes = np.bincount(codes)
        squares.append(
            np.square(values - (np.bincount(codes, values) / np.maximum(sizes, 1))[codes]).sum()
        )
        counts.append(np.count_nonzero(sizes))
    n_more, n_left = counts[0] - counts[1], len(values) - counts[0]
    if not (n_more and n_left):
        return False
    ratio = (squares[1] - squares[0]) / n_more / (squares[0] / n_left + 1e-9)
    return bool(fdtrc(n_more, n_left, max(ratio, 0.0)) < _UNLIKELY)
