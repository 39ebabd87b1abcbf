"""Find the pairs of categories that say more together, as a first and a last name tell a person."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._effects import THICK, Category

_MOST_COLUMNS = 16  # those with the most levels, whose pairs the trees find hardest. 120 pairs
_MOST_ROWS = 50_000  # so that the search takes a fixed time
_MOST_PAIRS = 3
_STANDARD_ERRORS = 3.5  # which chance reaches in about one search of twenty


def telling_pairs(places: dict[int, NDArray], errors: Floats) -> list[tuple[int, int]]:
    """Return the pairs of columns within whose joint levels an additive model's errors agree.

    ``places`` has each row's level, by column. ``errors`` has shape (n_rows, n_outputs).
    """
    sample = slice(None, None, 1 + len(errors) // _MOST_ROWS)
    errors = errors[sample] / np.maximum(errors.std(axis=0).max(), 1e-300)
    searched = sorted(sorted(places, key=lambda column: -places[column].max())[:_MOST_COLUMNS])

    def cells(pair: tuple[int, int]) -> NDArray:
        first, second = (places[column][sample] for column in pair)
        keys = first * (second.max() + 1) + second
        return keys if keys.max() < len(keys) else np.unique(keys, return_inverse=True)[1]

    candidates = list(combinations(searched, 2))
    found: list[tuple[int, int]] = []
    while len(found) < _MOST_PAIRS:
        scores = {pair: _agreement(cells(pair), errors) for pair in candidates}
        candidates = [pair for pair in candidates if scores[pair] > _STANDARD_ERRORS]
        if not candidates:
            break
        found.append(max(candidates, key=scores.__getitem__))
        candidates.remove(found[-1])
        # The next pair must explain something else.
        codes = cells(found[-1])
        category = Category(codes, codes.max() + 1, np.ones(len(codes)))
        errors = errors - category.shrunk_means(errors)[codes]
    return found


def _agreement(cells: NDArray, errors: Floats) -> float:
    """Sum the products of the errors of any two rows in one cell, in standard errors of that sum.

    It is the score test for a random effect, with a large cell counting no more than its rows.
    """
    sizes = np.maximum(np.bincount(cells), 1)
    if np.median(sizes[cells]) >= THICK:  # trees find such cells by themselves
        return 0.0
    total = variance = 0.0
    for output in errors.T:
        squares = np.square(output)
        sums, of_squares, of_fourths = (
            np.bincount(cells, v) for v in (output, squares, squares**2)
        )
        total += np.sum((np.square(sums) - of_squares) / sizes)
        variance += 2 * np.sum((np.square(of_squares) - of_fourths) / np.square(sizes))
    return float(total / np.sqrt(variance)) if variance > 0 else 0.0
