"""Predict each training row from the members that were not trained on it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import r2_score

from .._members import Members, forest_of, is_bag
from .._utils import Floats, Progress, count_rows, groups_by_count, take_rows, warn
from ..aggregation import Aggregator


def _training_rows(ensemble: Any) -> Iterator[NDArray]:
    if is_bag(ensemble):
        yield from ensemble.estimators_samples_
        return
    # Asking a forest of one tree at a time never holds trees x rows indices.
    for tree in ensemble.estimators_:
        yield forest_of(ensemble, [tree]).estimators_samples_[0]


class OutOfBag:
    """The members of a fitted ensemble with the rows that they were trained on."""

    def __init__(self, members: Members, X: Any, verbose: int) -> None:
        self.members = members
        self._X = members.checked_table(X, members.ensemble)
        self._label = f"[{members.owner}] out of bag" if verbose else None
        n_rows = count_rows(self._X)
        self._unseen_bits = np.array(
            [
                np.packbits(np.bincount(rows, minlength=n_rows) == 0, bitorder="little")
                for rows in _training_rows(members.ensemble)
            ]
        )

    def blocks(self, rows: NDArray | None = None) -> Iterator[tuple[Any, Floats, NDArray]]:
        """Yield positions in ``rows``, the members' predictions and which are out of bag."""
        X = self._X if rows is None else take_rows(self._X, rows)
        rows = np.arange(count_rows(X)) if rows is None else rows
        progress = Progress(self._label, len(rows))
        for positions, predictions in self.members.blocks(X):
            block = rows[positions]
            unseen = self._unseen_bits[:, block >> 3] >> (block & 7).astype(np.uint8) & 1
            yield positions, predictions, unseen.T.astype(bool)
            progress.advance(len(block))

    def predict(self, aggregator: Aggregator) -> Floats:
        """Give shape (rows, outputs), NaN for a row that every member has seen."""
        result = np.empty((count_rows(self._X), self.members.n_outputs))
        for rows, predictions, unseen in self.blocks():
            (result[rows],) = aggregate_unseen([aggregator], predictions, unseen)
        return result


def aggregate_unseen(aggregators: list[Aggregator], predictions: Floats, unseen: NDArray) -> Floats:
    """Aggregate k of n members with alpha * n / k, which keeps the total concentration.

    The result has shape (aggregators, rows, outputs).
    """
    n_rows, n_outputs, n_members = predictions.shape
    result = np.full((len(aggregators), n_rows * n_outputs), np.nan)
    present = np.repeat(unseen, n_outputs, axis=0)
    for group, values in groups_by_count(predictions.reshape(-1, n_members), present):
        for row, aggregator in zip(result, aggregators, strict=True):
            alpha = aggregator.alpha * (n_members / values.shape[1])
            row[group] = replace(aggregator, alpha=alpha, n_jobs=1)(values)
    return result.reshape(-1, n_rows, n_outputs)


def out_of_bag_scores(
    out_of_bag: OutOfBag, aggregator: Aggregator, y: Floats, metric: bool | Callable
) -> dict[str, Any]:
    predictions = out_of_bag.predict(aggregator).reshape(y.shape)
    return {"oob_prediction_": predictions, "oob_score_": _score(y, predictions, metric)}


def _score(y: Floats, predictions: Floats, metric: bool | Callable) -> Any:
    """Score the rows that have a finite prediction; ``y`` and ``predictions`` have one shape."""
    usable = np.isfinite(predictions).reshape(len(y), -1).all(axis=1)
    if not usable.all():
        warn(
            f"{np.sum(~usable)} of {len(y)} rows have no finite out-of-bag prediction and are left "
            "out of oob_score_. Every member was trained on them (use more members), or a member "
            "predicts NaN or infinity for them."
        )
    if not usable.any():
        return np.nan
    return (metric if callable(metric) else r2_score)(y[usable], predictions[usable])
