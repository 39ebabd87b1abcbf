"""The learner of a ridge regression with the kernel exp(-distance).

Each input is scaled by how steeply a first fit on a sample depends on it, as in the recursive
feature machines of Radhakrishnan and others (2024). The time goes with the cube of the rows, so a
larger table is cut in two along a direction in which its rows vary much, and so on. Each block of
neighbours has its own fit, and since each fold cuts elsewhere, their BMM smooths the seams.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, eigh

from .._model import Model
from .._storage import record
from .._utils import Floats, batches
from ._by_fold import FoldRows, LearningFold, StandardLearner
from ._table import check_time

# These were found by trial on the tuning half of benchmarks/arena.py.
_SAMPLE = 1000
_ROUNDS = 3
_POWER = 0.75  # of the mean squared gradient, which weighs an input's squared distance
_TYPICAL_DISTANCE = 0.5
_RIDGES = 10.0 ** np.arange(-4, 2.5, 0.5)
_FIRST_RIDGE = 0.1
_ROWS_OF_A_BLOCK = 2000
_ROUNDING = 1e-9  # a cut stays so far from the rows at it, which fall alike in any batch
_CELLS_AT_ONCE = 2**17  # 1 MiB, which stays in the processor's cache


@record("kernel block")
class KernelBlock(NamedTuple):
    rows: NDArray
    coefficients: Floats

    def sums(self, X: Floats, scales: Floats, n_outputs: int) -> Floats:
        """X is scaled already."""
        sums = np.empty((len(X), n_outputs))
        known = self.rows * scales
        squares = np.square(known).sum(axis=1)
        for batch in batches(len(X), max(_CELLS_AT_ONCE // len(known), 64)):
            kernel = _distances(X[batch], known, squares)
            sums[batch] = np.exp(np.negative(kernel, out=kernel), out=kernel) @ self.coefficients
        return sums


@record("kernel cut")
class KernelCut(NamedTuple):
    """Its ``sides`` are two blocks or cuts: for the rows below the threshold, and for the rest."""

    direction: Floats
    threshold: float
    sides: list

    def sums(self, X: Floats, scales: Floats, n_outputs: int) -> Floats:
        sums = np.empty((len(X), n_outputs))
        is_low = X @ self.direction < self.threshold
        for side, rows in zip(self.sides, (is_low, ~is_low), strict=True):
            if rows.any():
                sums[rows] = side.sums(X[rows], scales, n_outputs)
        return sums


@record("kernel")
@dataclass(frozen=True)
class Kernel(Model):
    root: KernelBlock | KernelCut
    scales: Floats
    means: Floats
    has_classes: bool

    def predict(self, table: Any) -> Any:
        X = table.numbers() * self.scales
        result = self.means + self.root.sums(X, self.scales, len(self.means))
        if self.has_classes:
            result = np.maximum(result, self.means / 20 + 1e-12)  # a ridge knows no bound at 0
            result /= result.sum(axis=1, keepdims=True)
        return result[..., None]


class KernelLearner(StandardLearner):
    standardises_inputs = True

    @staticmethod
    def fit_fold(fold: LearningFold) -> Kernel:
        rng = np.random.default_rng(fold.seed)
        train = fold.train.take(rng.permutation(len(fold.train.X)))
        means = np.average(train.targets, axis=0, weights=train.weights)
        train = FoldRows(train.X.astype(np.float64), train.targets - means, train.weights)
        sample = train.take(slice(_SAMPLE))
        scales = _normalised(np.ones(train.X.shape[1]), sample.X)
        for _ in range(_ROUNDS - 1):
            check_time(fold.deadline)
            scales = _normalised(_steepness(sample, scales) ** (_POWER / 2), sample.X)
        ridge = _best_ridge(sample, scales)
        root = _grown(train, scales, ridge, rng, fold.deadline)
        return Kernel(root, scales, means, fold.has_classes)


def _grown(
    train: FoldRows, scales: Floats, ridge: float, rng: np.random.Generator, deadline: float
) -> KernelBlock | KernelCut:
    check_time(deadline)
    X = train.X * scales
    if len(X) > _ROWS_OF_A_BLOCK and (cut := _cut(X, rng)):
        is_low = X @ cut.direction < cut.threshold
        halves = (train.take(side) for side in (is_low, ~is_low))
        return cut._replace(sides=[_grown(half, scales, ridge, rng, deadline) for half in halves])
    train = train.take(slice(_ROWS_OF_A_BLOCK))  # more are left only if all are equal
    X = X[:_ROWS_OF_A_BLOCK]
    coefficients = _solved(np.exp(-_distances(X, X)), train, ridge)
    return KernelBlock(train.X.astype(np.float32), coefficients)


def _cut(X: Floats, rng: np.random.Generator) -> KernelCut | None:
    """Leave whole blocks on each side, as far as ties allow. Return None if all rows are equal."""
    centred = X - X.mean(axis=0)
    direction = centred.T @ (centred @ rng.normal(size=X.shape[1]))
    direction /= np.linalg.norm(direction) or 1
    places = np.sort(X @ direction)
    n_blocks = -(-len(X) // _ROWS_OF_A_BLOCK)
    gaps = np.flatnonzero(np.diff(places) > 2 * _ROUNDING)
    if not len(gaps):
        return None
    last = gaps[np.abs(gaps + 1 - len(X) * (n_blocks // 2) / n_blocks).argmin()]
    return KernelCut(direction, float(places[last] + _ROUNDING), [])


def _distances(first: Floats, second: Floats, squares: Floats | None = None) -> Floats:
    """``squares`` are the squared lengths of the second's rows."""
    found = (-2 * first) @ second.T
    found += np.square(second).sum(axis=1) if squares is None else squares
    found += np.square(first).sum(axis=1)[:, None]
    # The floor is above the rounding of equal rows, whose root would differ with the batch.
    return np.sqrt(np.maximum(found, 1e-10, out=found), out=found)


def _normalised(scales: Floats, X: Floats) -> Floats:
    spread = np.sqrt(2 * X.var(axis=0) @ np.square(scales))
    return scales * _TYPICAL_DISTANCE / spread if spread > 0 else np.zeros(len(scales))


def _solved(kernel: Floats, examples: FoldRows, ridge: float) -> Floats:
    """Return the coefficients of the rows. It overwrites the kernel."""
    kernel.flat[:: len(kernel) + 1] += ridge / examples.weights
    return cho_solve(cho_factor(kernel.T, overwrite_a=True, check_finite=False), examples.targets)


def _steepness(sample: FoldRows, scales: Floats) -> Floats:
    """Return the mean squared gradient of a fit along each input."""
    X = sample.X * scales
    distances = _distances(X, X)
    kernel = np.exp(-distances)
    slopes = np.where(distances > 1e-4, kernel / distances, 0)  # the kernel has a cusp at 0
    total = np.zeros(len(scales))
    for own in _solved(kernel, sample, _FIRST_RIDGE).T:
        total += np.square(slopes @ (own[:, None] * X) - (slopes @ own)[:, None] * X).mean(axis=0)
    return total * np.square(scales)


def _best_ridge(sample: FoldRows, scales: Floats) -> float:
    """Choose by the leave-one-out errors, which have a closed form for every ridge at once."""
    X, roots = sample.X * scales, np.sqrt(sample.weights)[:, None]
    kernel = (np.exp(-_distances(X, X)) * roots * roots.T).astype(np.float32)
    values, vectors = eigh(kernel, driver="evd", check_finite=False)
    projected = vectors.T @ (roots * sample.targets)
    squares = np.square(vectors)
    losses = []
    for ridge in _RIDGES:
        inverses = 1 / (np.maximum(values, 0) + ridge)[:, None]
        losses.append(np.square(vectors @ (inverses * projected) / (squares @ inverses)).sum())
    return float(_RIDGES[np.argmin(losses)])
