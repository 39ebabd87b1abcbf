"""A fitted stack as a ``Model``."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ..._model import Mixture, Model
from ..._utils import Floats, convert, tidy_sparse
from ...aggregation import Aggregator, class_probabilities, each_output
from ._parts import predict_by_fold

# A fold is wild if it lies so many of the folds' median deviations from their median, and also
# further than the targets' standard deviation. Among five folds, the BMM alone would only damp it.
_WILD_FROM = 20


@dataclass(frozen=True)
class Stack(Model):
    """The weighted ``fitted_parts``, by name, each the BMM of its folds.

    Attributes
    ----------
    mixture : list
        For classes the fields of a ``Mixture``, and otherwise only the weights.
    spreads : ndarray of shape (n_outputs,) or None
        The standard deviations of a regressor's targets.
    sizers : list
        For each fold, trees that predict the size of the error: see ``sizer_features``.
    """

    fitted_parts: dict[str, dict[str, Any]]
    mixture: list[Floats]
    alpha: float
    draws: Floats | None
    encoder: Any
    is_a_table: bool
    classes: Any
    spreads: Floats | None
    sizers: list

    def predict(self, table: Any) -> Any:
        numbers = cache(lambda: self._numbers(table))
        found = [
            self.combined(predict_by_fold(part, table.X, numbers, self.classes, table.n_jobs))
            for part in self.fitted_parts.values()
        ]
        return mixed(found, self.mixture)

    def combined(self, by_fold: Floats) -> Floats:
        """Reduce (rows, outputs, folds) to (rows, outputs, 1)."""
        if by_fold.shape[2] == 1:
            return by_fold
        aggregator = Aggregator(self.alpha, "sample", weights=self.draws)
        if self.spreads is None:
            return class_probabilities(aggregator, by_fold)[..., None]
        if self.alpha < np.inf:
            medians = np.median(np.nan_to_num(by_fold, nan=np.inf), axis=2, keepdims=True)
            gaps = np.nan_to_num(np.abs(by_fold - medians), nan=np.inf)
            usual = np.maximum(
                np.median(gaps, axis=2, keepdims=True), self.spreads[:, None] / _WILD_FROM
            )
            by_fold = np.where(gaps / _WILD_FROM > usual, medians, by_fold)
        return each_output(aggregator, by_fold)[..., None]

    def widths(self, table: Any, centres: Floats) -> Floats:
        numbers = self._numbers(table, about_uncertainty=True) if self.is_a_table else None
        features = sizer_features(numbers, centres[..., 0])
        sizes = np.mean([sizer.predict(features) for sizer in self.sizers], axis=0)
        return sizes.reshape(centres.shape)

    def why_opaque(self) -> str:
        kind = "BMMBoostedForest" + "Classifier" * (self.classes is not None)
        return f"a stack, and cannot look into its parts {list(self.fitted_parts)}. Fit a {kind}"

    def _numbers(self, table: Any, about_uncertainty: bool = False) -> Any:
        return as_numbers(
            table.encoded(self.encoder, about_uncertainty).X if self.encoder else table.X
        )


def mixed(parts: list[Floats], mixture: list[Floats]) -> Floats:
    """Each part, and the result, is (rows, outputs, 1)."""
    if len(mixture) > 1:
        return Mixture(*mixture).of(parts)
    return np.sum([weight * part for weight, part in zip(mixture[0], parts, strict=True)], axis=0)


def as_numbers(X: Any) -> Any:
    return convert(tidy_sparse(X), "a stack", np.float32, True if issparse(X) else "allow-nan")


def sizer_features(numbers: Any, predictions: Floats) -> Floats:
    """An error's size follows the prediction, and any features that are a dense table."""
    predictions = np.arcsinh(predictions)  # which fits float32
    return predictions if numbers is None or issparse(numbers) else np.c_[predictions, numbers]
