"""The learner of a neural net: two hidden layers, Adam, and a running average of the weights.

scikit-learn's perceptron has no dropout, no such average, and before 1.7 no sample weights.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._model import Model, softmax
from .._storage import record
from .._utils import batches
from ._by_fold import LearningFold, StandardLearner
from ._clock import check_time

# These were found by trial on the tuning half of benchmarks/arena.py.
_WIDTH = 128
_RATE = 0.003
_DROPOUT = 0.1
_DECAY = 0.02
_SPARSITY = 0.05  # a group lasso on each input's weights, which drops the columns of noise
_BATCHES_OF_AN_EPOCH = 24
_BATCH_SIZES = 32, 256
_MOST_EPOCHS = 100
_MOST_STEPS = 5000
_PATIENCE = 6  # epochs without a lower loss, or a quarter of those so far
_MEMORIES = 0.9, 0.99  # of Adam's mean gradient, and of its mean square
_STEPS_PER_AVERAGING = 4  # more often would only cost time


@record("net")
@dataclass(frozen=True)
class Net(Model):
    """``layers`` has the weights and the biases of each layer in turn."""

    layers: list[NDArray]
    has_classes: bool

    def predict(self, table: Any) -> Any:
        return self.outputs(table.numbers())[..., None]

    def outputs(self, X: Any) -> Any:
        layers = self.layers
        for matrix, biases in zip(layers[:4:2], layers[1:4:2], strict=True):
            X = np.maximum(X @ matrix + biases, 0.0)
        outputs = (X @ layers[-2] + layers[-1]).astype(np.float64)
        return softmax(outputs) if self.has_classes else outputs


class NetLearner(StandardLearner):
    standardises_inputs = True
    cuts_pieces = True

    @staticmethod
    def fit_fold(fold: LearningFold) -> Net:
        return Net(_trained_layers(fold), fold.has_classes)


def _trained_layers(fold: LearningFold) -> list[NDArray]:
    """Return the weights and the biases of each layer, as averaged at the best epoch."""
    rng = np.random.default_rng(fold.seed)
    X, targets, weights = (np.asarray(own, np.float32) for own in fold.train)
    sizes = X.shape[1], _WIDTH, _WIDTH, targets.shape[1]
    shapes = [shape for pair in pairwise(sizes) for shape in (pair, pair[1:])]
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def as_layers(flat: NDArray) -> list[NDArray]:
        return [
            own.reshape(shape) for own, shape in zip(np.split(flat, ends[:-1]), shapes, strict=True)
        ]

    # All the weights are in one vector, so that a step of Adam is a few calls of NumPy.
    point, gradient, mean, square = np.zeros((4, ends[-1]), np.float32)
    layers, gradients = as_layers(point), as_layers(gradient)
    for matrix in layers[:4:2]:
        matrix[:] = rng.normal(0, len(matrix) ** -0.5, matrix.shape)
    if fold.has_classes:
        layers[-1][:] = np.log((weights @ targets + 0.5) / weights.sum())
    average, best = point.copy(), point.copy()

    size = int(np.clip(len(X) // _BATCHES_OF_AN_EPOCH, *_BATCH_SIZES))
    n_batches = -(-len(X) // size)
    n_epochs = min(_MOST_EPOCHS, -(-_MOST_STEPS // n_batches))
    masks = (rng.random((4 * size, _WIDTH)) > _DROPOUT).astype(np.float32) / (1 - _DROPOUT)
    best_loss, best_epoch, step = np.inf, 0, 0
    for epoch in range(n_epochs):
        check_time(fold.deadline)
        order = rng.permutation(len(X))
        starts = rng.integers(3 * size, size=(n_batches, 2)).tolist()
        for some, firsts in zip(batches(len(X), size), starts, strict=True):
            rows, step = order[some], step + 1
            kept = [masks[first : first + len(rows)] for first in firsts]
            batch = X[rows], targets[rows], weights[rows] / size
            _write_gradients(layers, *batch, kept, fold.has_classes, gradients)
            mean += (1 - _MEMORIES[0]) * (gradient - mean)
            square += (1 - _MEMORIES[1]) * (gradient * gradient + 1e-20 - square)
            rate = _RATE * min(1.0, 2 - 2 * step / (n_epochs * n_batches))
            unbiased = (1 - _MEMORIES[1] ** step) ** 0.5 / (1 - _MEMORIES[0] ** step)
            point -= (rate * unbiased) * mean / (np.sqrt(square) + 1e-8)
            if step % _STEPS_PER_AVERAGING == 0:
                for matrix in layers[::2]:
                    matrix *= 1 - _STEPS_PER_AVERAGING * rate * _DECAY
                norms = np.sqrt(np.square(layers[0]).mean(axis=1, keepdims=True)) + 1e-12
                layers[0] *= np.maximum(1 - _STEPS_PER_AVERAGING * rate * _SPARSITY / norms, 1e-3)
                share = min(1.0, _STEPS_PER_AVERAGING / (1 + step / 6))
                average += share * (point - average)
        mean[np.abs(mean) < 1e-20] = 0  # subnormal numbers are slow
        predictions = Net(as_layers(average), fold.has_classes).outputs(fold.test.X)
        if (loss := fold.test.loss(predictions, fold.has_classes)) < best_loss:
            best_loss, best_epoch, best = loss, epoch, average.copy()
        elif epoch - best_epoch >= max(_PATIENCE, epoch // 4):
            break
    return as_layers(best)


def _write_gradients(
    layers: list[NDArray],
    X: NDArray,
    targets: NDArray,
    weights: NDArray,
    masks: list[NDArray],
    has_classes: bool,
    out: list[NDArray],
) -> None:
    """Backpropagate the weighted log loss, or half the squared error."""
    values, gates = [X], []
    for layer, mask in enumerate(masks):
        sums = values[-1] @ layers[2 * layer] + layers[2 * layer + 1]
        gates.append(mask * (sums > 0))
        values.append(sums * gates[-1])
    outputs = values[-1] @ layers[-2] + layers[-1]
    errors = ((softmax(outputs) if has_classes else outputs) - targets) * weights[:, None]
    for layer in reversed(range(len(values))):
        np.matmul(values[layer].T, errors, out=out[2 * layer])
        errors.sum(axis=0, out=out[2 * layer + 1])
        if layer:
            errors = (errors @ layers[2 * layer].T) * gates[layer - 1]
