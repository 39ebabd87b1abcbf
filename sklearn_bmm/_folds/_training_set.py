"""What ``fit`` was given."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, has_rows, indexable, row_weights, take_rows

FEWEST_ROWS = 20  # the least that a choice rests on, and about what a 90% interval needs


@dataclass(frozen=True)
class TrainingSet:
    """The arguments of ``fit``, with ``y`` checked; ``params`` is metadata for the members.

    For a classifier, ``classes`` are those of the probabilities, and ``emphasis`` multiplies each
    row's weight in the held-out loss.
    """

    X: Any
    y: NDArray
    sample_weight: Any
    params: dict[str, Any]
    groups: Any = None
    classes: Any = None
    emphasis: Floats | float = 1.0
    share_unseen: float = 1.0  # of new rows, where ``groups`` holds equal rows together
    held_out_features: Any = None  # behind an encoder: X without each row's own target in it

    @property
    def X_held_out(self) -> Any:
        """The features from which a row is predicted when it is held out. Trees grow on X."""
        return self.X if self.held_out_features is None else self.held_out_features

    @property
    def n_outputs(self) -> int:
        return int(np.size(self.y[0]))

    @property
    def targets(self) -> NDArray:
        """Give ``y`` in the shape of a prediction: a lone column is flat."""
        return self.y.reshape(-1) if self.n_outputs == 1 else self.y

    @property
    def columns(self) -> NDArray:
        """Give ``y`` with a column for each output."""
        return self.y.reshape(len(self.y), -1)

    @property
    def truth(self) -> Floats:
        """Give what is predicted: ``columns``, or for classes 1 in the column of the true one."""
        return self.columns if self.classes is None else 1.0 * (self.y[:, None] == self.classes)

    @cached_property
    def weights(self) -> Floats:
        """The sample weights, of shape (n_rows,), or ones."""
        return row_weights(self.sample_weight, len(self.y))

    @cached_property
    def loss_weights(self) -> Floats:
        """The weight of each row in the held-out loss."""
        return self.weights * self.emphasis

    def subset(self, rows: NDArray) -> "TrainingSet":
        """Take these rows, also of any metadata that has an entry for each row."""

        def take(value: Any) -> Any:
            return take_rows(indexable(value), rows) if has_rows(value, len(self.y)) else value

        params = {name: take(value) for name, value in self.params.items()}
        X = take_rows(indexable(self.X), rows)
        weights = take(self.sample_weight)
        return TrainingSet(
            X, self.y[rows], weights, params, held_out_features=take(self.held_out_features)
        )

    def with_rows(self, rows: NDArray) -> "TrainingSet":
        """Do as ``subset``, but keep the groups and the classes."""
        groups = None if self.groups is None else np.asarray(self.groups)[rows]
        return replace(self.subset(rows), groups=groups, classes=self.classes)


def sample_of(data: TrainingSet, n_rows: int, seed: int) -> NDArray:
    """Draw about so many rows that have a weight, in their order, with two of every class."""
    order = np.random.default_rng(seed).permutation(len(data.y))
    order = order[np.argsort(data.weights[order] <= 0, kind="stable")]
    is_drawn = np.arange(len(order)) < n_rows
    for _ in range(0 if data.classes is None else 2):
        left = np.flatnonzero(~is_drawn)
        is_drawn[left[np.unique(data.y[order[left]], return_index=True)[1]]] = True
    return np.sort(order[is_drawn])


def group_codes(groups: Any, n_rows: int) -> NDArray:
    """Check the labels of ``groups``, and number them from 0."""
    labels = np.asarray(groups)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups must have one label for each of {n_rows} rows; got {labels.shape}."
        )
    try:
        distinct, codes = np.unique(labels.ravel(), return_inverse=True)
        complete = bool((distinct == distinct).all())
    except TypeError:
        complete = False
    if not complete:
        raise ValueError("groups must hold labels of one type, none missing; got others.")
    return codes
