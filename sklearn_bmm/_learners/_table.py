"""The training rows as every learner gets them: with a plan of folds, and encoded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._encoding import (
    Origin,
    TableEncoder,
    encode_training_set,
    encoding_of,
    holds_only_numbers,
    origins_of_encoded,
    origins_of_numbers,
)
from .._folds import N_FOLDS, FoldPlan, Splits, TrainingSet, sample_of
from .._model import Encoded, Model
from .._utils import as_float32, count_rows, indexable


@dataclass(frozen=True)
class TrainingTable:
    """A learner learns from ``X``, and predicts a held-out row from ``X_held_out``.

    Attributes
    ----------
    given : TrainingSet
        The rows as the user gave them.
    data : TrainingSet
        The same behind any ``encoder``.
    X, X_held_out : array or sparse matrix of float32, or None
        The features of ``data``. None if the rows are no table, such as a list of documents.
    signs : ndarray of shape (n_features,)
        1 for a feature that may only raise the prediction, -1 only lower it. None if all are free.
    deadline : float
        The time after which a learner raises ``OutOfTime``.
    """

    given: TrainingSet
    data: TrainingSet
    X: Any
    X_held_out: Any
    folds: FoldPlan
    encoder: TableEncoder | None
    signs: NDArray | None
    seed: int
    deadline: float = np.inf

    def splits(self, n_folds: int = N_FOLDS) -> Splits:
        """Return splits that test each row once, but for those that have nothing to learn from."""
        splits = self.folds.splits_to_cross_fit(n_folds, self.seed)
        return [(train, test) for train, test in splits if self.data.weights[train].any()]

    def sample(self, n_rows: int) -> "TrainingTable":
        """Return some of the rows with plain folds, to time a learner on."""
        rows = sample_of(self.given, n_rows, self.seed)
        given, data = (own.with_rows(rows) for own in (self.given, self.data))
        X, X_held_out = (None if own is None else own[rows] for own in (self.X, self.X_held_out))
        folds = FoldPlan(self.folds.task, data).comparing(rows[:, None])
        return replace(self, given=given, data=data, X=X, X_held_out=X_held_out, folds=folds)

    def as_new_rows(self) -> NDArray:
        """Return the features that the encoder would give new rows with these cells."""
        assert self.encoder is not None
        encoding = encoding_of(self.encoder)
        return encoding.features(encoding.read(self.given.X, self.encoder)).astype(np.float32)

    def origins(self) -> list[Origin]:
        """Tell where each feature of ``X`` comes from."""
        if self.encoder:
            return origins_of_encoded(encoding_of(self.encoder))
        return origins_of_numbers(self.given.X, self.X.shape[1])

    def behind_encoder(self, model: Model) -> Model:
        """Turn a model of the features into one of rows like the given ones."""
        return model if self.encoder is None else Encoded(model, self.encoder)


def training_table(
    given: TrainingSet,
    folds: FoldPlan,
    categorical_features: Any,
    signs: NDArray | None,
    seed: int,
    owner: str,
) -> TrainingTable:
    """Encode the rows, unless they hold only numbers. ``signs`` are by column."""
    data, encoder = given, None
    if not holds_only_numbers(given.X, categorical_features):
        encoder = TableEncoder(
            categorical_features=categorical_features,
            target_type="continuous" if given.classes is None else "multiclass",
            cv=folds.cv,
            random_state=seed,
        )
        data, folds = encode_training_set(encoder, given, folds, signs)
        signs = None if signs is None else encoding_of(encoder).on_first_features(signs)
    X = as_float32(data.X, owner)
    X_held_out = X if encoder is None else as_float32(data.X_held_out, owner)
    _check_lengths(X, given)
    return TrainingTable(given, data, X, X_held_out, folds, encoder, signs, seed)


def rows_as_given(given: TrainingSet, folds: FoldPlan, seed: int) -> TrainingTable:
    """Take rows that are no table, for a user's own estimators. None counts as a duplicate."""
    _check_lengths(indexable(given.X), given)
    folds = folds.comparing(np.arange(len(given.y))[:, None])
    return TrainingTable(given, given, None, None, folds, None, None, seed)


def _check_lengths(X: Any, given: TrainingSet) -> None:
    if (n_rows := count_rows(X)) != len(given.y):
        raise ValueError(f"y must have an entry for each of {n_rows} rows; got {len(given.y)}.")
