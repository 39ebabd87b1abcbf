"""What a level says about the target: its mean, and its term in an additive model.

Both are measured from the overall mean, so an unseen level has 0. Targets have shape
(n_rows, n_outputs), and a table has shape (n_levels, n_outputs).
"""

from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from .._utils import Floats

# The rows of a level with so many share one value, which lets a tree single the level out.
FREQUENT = 40
_N_PASSES = 4  # of backfitting. The effects have all but settled after three
_MOST_ROWS_FOR_SLOPES = 20_000  # more do not improve a few hundred slopes
_MOST_NUMBERS = 64  # columns, which bounds the memory of their terms
# A typical level keeps at least one part in so many. A column that acts only with another must keep
# its levels apart, and on the same scale in every fold.
_MOST_SHRINKAGE = 100
_RIDGE = 10.0  # rows' worth of doubt about a term of unit variance

_MOST_COLUMNS = 16  # those with the most levels, whose pairs the trees find hardest. 120 pairs
_MOST_ROWS = 50_000  # so that the search takes a fixed time
_MOST_PAIRS = 3
_STANDARD_ERRORS = 3.5  # which chance reaches in about one search of twenty


class Category:
    """The ``codes`` of one column in some rows, whose ``weights`` have a mean of 1."""

    def __init__(
        self,
        codes: NDArray,
        n_levels: int,
        weights: Floats,
        most_shrinkage: float = _MOST_SHRINKAGE,
    ) -> None:
        self.codes = codes
        self._weights = weights
        self._most_shrinkage = most_shrinkage
        self.sizes = np.bincount(codes, weights, n_levels)

    def shrunk_means(self, targets: Floats) -> Floats:
        """Shrink each level's mean by n / (n + m), the best linear predictor of a random effect."""
        return np.column_stack(
            [np.divide(*self._sums_and_divisors(output)) for output in targets.T]
        )

    def leverages(self, targets: Floats) -> Floats:
        """Return how far one target moves its level's shrunk mean, beyond the overall mean."""
        divisors = np.column_stack([self._sums_and_divisors(output)[1] for output in targets.T])
        return (1 - self.sizes / self.sizes.sum())[:, None] / divisors

    def _sums_and_divisors(self, targets: Floats) -> tuple[Floats, Floats]:
        sizes = self.sizes
        total = sizes.sum()
        weighted = self._weights * targets
        sums = np.bincount(self.codes, weighted, len(sizes))
        mean = sums.sum() / total
        sums -= mean * sizes
        # m is the variance within levels over that between them, by a one-way analysis of variance.
        n_seen = int(np.count_nonzero(sizes))
        if n_seen in (1, len(targets)):
            return sums, np.full(len(sizes), np.inf)
        squares_between = sums @ (sums / np.maximum(sizes, 1e-300))
        squares_within = np.maximum(weighted @ targets - total * mean**2 - squares_between, 0)
        within = squares_within / (len(targets) - n_seen)
        typical_size = max(float(total - sizes @ sizes / total), 1e-300)
        between = (squares_between - (n_seen - 1) * within) / typical_size
        most = self._most_shrinkage * typical_size / (n_seen - 1)
        m = within / between if between * most > within else most
        return sums, np.maximum(sizes + m, 1e-300)


def spline_terms(numbers: list[NDArray], n_rows: int) -> NDArray:
    """Return standardised terms, (n_rows, n_terms): each number's pieces between its quartiles."""
    step = 1 + n_rows // _MOST_ROWS_FOR_SLOPES
    terms = []
    for column in numbers[:_MOST_NUMBERS]:
        column = column.astype(np.float64)
        is_missing = np.isnan(column)
        sample = column[::step][~is_missing[::step]]
        if not len(sample):
            continue
        # The ends leave out a hundredth, or a few wild values would flatten the outer pieces.
        knots = np.unique(np.quantile(sample, [0.01, 0.25, 0.5, 0.75, 0.99], method="nearest"))
        filled = np.where(is_missing, np.median(sample), column)
        pieces = [np.clip(filled, low, high) for low, high in pairwise(knots)]
        for term in (*pieces, is_missing):
            if spread := term[::step].std():
                terms.append(((term - term[::step].mean()) / spread).astype(np.float32))
    return np.array(terms, dtype=np.float32).reshape(-1, n_rows).T


def backfit(
    terms: NDArray,
    codes: list[NDArray],
    categories: list[Category],
    targets: Floats,
    rows: NDArray,
    weights: Floats,
) -> tuple[list[Floats], Floats]:
    """Fit a ridge on the terms and shrunk means for the categories, in turn, to these ``rows``.

    ``terms``, ``codes`` and ``targets`` are of all rows; ``categories`` and ``weights`` of those.
    Return a table of effects for each category, and the errors of all rows.
    """
    sample = slice(None, None, 1 + len(rows) // _MOST_ROWS_FOR_SLOPES)
    design = terms[rows[sample]].astype(np.float64)
    centres = np.average(design, axis=0, weights=weights[sample]) if design.size else np.zeros(0)
    design -= centres
    weighted = design.T * weights[sample]
    factor = cho_factor(weighted @ design + _RIDGE * np.eye(len(centres))) if design.size else None

    level = np.average(targets[rows], axis=0, weights=weights)
    left = targets[rows] - level  # what the model has yet to explain
    of_numbers = np.zeros(targets.shape)
    effects = [np.zeros((len(category.sizes), targets.shape[1])) for category in categories]
    for _ in range(_N_PASSES):
        if factor:
            left += of_numbers[rows]
            slopes = cho_solve(factor, weighted @ left[sample])
            of_numbers = terms @ slopes.astype(np.float32) - centres @ slopes
            left -= of_numbers[rows]
        for number, category in enumerate(categories):
            left += effects[number].take(category.codes, axis=0)
            effects[number] = category.shrunk_means(left)
            left -= effects[number].take(category.codes, axis=0)
    errors = targets - of_numbers - (level + np.average(left, axis=0, weights=weights))
    for of_category, table in zip(codes, effects, strict=True):
        errors -= table.take(of_category, axis=0)
    return effects, errors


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
    if np.median(sizes[cells]) >= FREQUENT:  # trees find such cells by themselves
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
