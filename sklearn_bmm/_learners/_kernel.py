"""The learner of a ridge regression with the kernel exp(-distance).

Each input is scaled by how steeply a first fit on a sample depends on it, as in the recursive
feature machines of Radhakrishnan and others (2024). The time goes with the cube of the rows, so a
larger table is cut in two along a direction in which its rows vary much, and so on. Each block of
neighbours has its own fit, and since each fold cuts elsewhere, their BMM smooths the seams.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, eigh

from .._model import Model
from .._storage import record
from .._utils import Floats, batches
from ._by_fold import FoldRows, LearningFold, StandardLearner
from ._clock import check_time
from ._learner import FittedPart
from ._table import TrainingTable

# These were found by trial on the tuning half of benchmarks/arena.py.
_SAMPLE = 1000
_ROUNDS = 3
_POWER = 0.75  # of the mean squared gradient, which weighs an input's squared distance
_TYPICAL_DISTANCE = 0.5
_RIDGES = 10.0 ** np.arange(-4, 2.5, 0.5)
_FIRST_RIDGE = 0.1
_ROWS_OF_A_BLOCK = 2000
_ROUNDING = 1e-9  # a cut stays so far from the rows at it, which fall alike in any batch
_LEAST_SQUARE = 1e-10  # above the rounding of equal rows, whose root would differ with the batch
_CELLS_AT_ONCE = 2**17  # 1 MiB, which stays in the processor's cache


@record("kernel rows")
class KernelRows(NamedTuple):
    """The training rows, which all folds share."""

    inputs: NDArray


@record("kernel block")
@dataclass(frozen=True)
class KernelBlock:
    """``rows`` has the inputs themselves, or else their places among those that are ``shared``."""

    rows: NDArray
    coefficients: Floats
    shared: KernelRows | None = None

    def sums(self, X: Any, scales: Floats, n_outputs: int) -> Any:
        """X is scaled already. It is an array, or the tensor of a graph."""
        if not isinstance(X, np.ndarray):
            known = (
                X.constant(self.shared.inputs).take(self.rows.astype(np.int32), axis=0)
                if self.shared
                else X.constant(self.rows)
            ) * scales
            lengths = [(own * own).sum(axis=1, keepdims=True) for own in (X, known)]
            squares = (X * -2.0) @ known.transpose(1, 0) + lengths[1].transpose(1, 0) + lengths[0]
            return np.exp(0.0 - np.sqrt(np.maximum(squares, _LEAST_SQUARE))) @ self.coefficients
        if "scaled" not in vars(self):  # a block belongs to one kernel, and so has one scale
            known = (self.shared.inputs[self.rows] if self.shared else self.rows) * scales
            vars(self)["scaled"] = known, np.square(known).sum(axis=1)
        known, squares = vars(self)["scaled"]
        sums = np.empty((len(X), n_outputs))
        for batch in batches(len(X), max(_CELLS_AT_ONCE // len(known), 64)):
            kernel = _distances(X[batch], known, squares)
            sums[batch] = np.exp(np.negative(kernel, out=kernel), out=kernel) @ self.coefficients
        return sums

    def blocks(self) -> list["KernelBlock"]:
        return [self]

    def with_blocks(self, blocks: Iterator["KernelBlock"]) -> "KernelBlock":
        return next(blocks)


@record("kernel cut")
class KernelCut(NamedTuple):
    """Its ``sides`` are two blocks or cuts: for the rows below the threshold, and for the rest."""

    direction: Floats
    threshold: float
    sides: list

    def sums(self, X: Any, scales: Floats, n_outputs: int) -> Any:
        if not isinstance(X, np.ndarray):
            low, high = (side.sums(X, scales, n_outputs) for side in self.sides)
            return np.where(X @ self.direction[:, None] >= self.threshold, high, low)
        sums = np.empty((len(X), n_outputs))
        is_low = X @ self.direction < self.threshold
        for side, rows in zip(self.sides, (is_low, ~is_low), strict=True):
            if rows.any():
                sums[rows] = side.sums(X[rows], scales, n_outputs)
        return sums

    def blocks(self) -> list[KernelBlock]:
        return [block for side in self.sides for block in side.blocks()]

    def with_blocks(self, blocks: Iterator[KernelBlock]) -> "KernelCut":
        return self._replace(sides=[side.with_blocks(blocks) for side in self.sides])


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
            result = result / result.sum(axis=1, keepdims=True)
        return result[..., None]


class KernelLearner(StandardLearner):
    standardises_inputs = True

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart:
        part = super().fit(table, offset)
        return replace(part, model=_sharing_rows(part.model))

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
        check_time(fold.deadline)
        ridge = _best_ridge(sample, scales)
        root = _grown(train, scales, ridge, rng, fold.deadline)
        return Kernel(root, scales, means, fold.has_classes)


def _sharing_rows(model: Model) -> Model:
    """Store each training row once, and not for every fold and output."""
    blocks = [
        block for part in model.walk() if isinstance(part, Kernel) for block in part.root.blocks()
    ]
    rows = np.concatenate([block.rows for block in blocks])
    _, firsts, places = np.unique(
        rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True
    )
    shared = KernelRows(rows[firsts])
    each = np.split(
        places.astype(np.min_scalar_type(len(firsts))),
        np.cumsum([len(block.rows) for block in blocks])[:-1],
    )
    new = (
        KernelBlock(own, block.coefficients, shared)
        for own, block in zip(each, blocks, strict=True)
    )
    return model.mapped(
        lambda part: (
            replace(part, root=part.root.with_blocks(new)) if isinstance(part, Kernel) else part
        )
    )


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
    return KernelBlock(train.X.astype(np.float32, order="C"), coefficients)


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
    return np.sqrt(np.maximum(found, _LEAST_SQUARE, out=found), out=found)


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
