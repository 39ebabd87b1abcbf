"""What depends on whether an estimator is a regressor or a classifier; a subclass for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, check_choice, warn
from ._training_set import TrainingSet


class Task(ABC):
    """The targets of one kind of estimator: how they are checked, predicted and judged.

    Attributes
    ----------
    losses : dict
        The functions behind the names that ``oob_loss`` takes.
    calibrates : bool
        Whether a fit also calibrates quantiles.
    tunes_by_default : bool
        Whether ``alpha="auto"`` is the default, which then does not warn of too few rows.
    statistics : tuple of str
        The pool statistics that ``"auto"`` tries first.
    """

    name: ClassVar[str]
    losses: ClassVar[dict[str, Callable[[NDArray, Floats], Floats]]]
    calibrates: ClassVar[bool]
    tunes_by_default: ClassVar[bool]
    statistics: ClassVar[tuple[str, ...]]
    # Alpha times the number of members: all that are tried, and those that rank the poolings.
    concentrations: ClassVar[tuple[float, ...]]
    ranking_concentrations: ClassVar[tuple[float, ...]]

    @abstractmethod
    def checked_target(self, y: Any, owner: str) -> NDArray:
        """Give ``y`` as the ensemble will get it."""

    def completed(self, data: TrainingSet, ensemble: Any, frozen: bool) -> TrainingSet:
        """Add what judging the ensemble needs, beyond the arguments of ``fit``."""
        return data

    @abstractmethod
    def split(self, n_folds: int, y: NDArray, groups: Any, seed: int | None) -> Iterable[tuple]:
        """Give folds of whole groups if there are groups, and shuffle if there is a seed."""

    def can_learn_from(self, y: NDArray) -> bool:
        """Tell whether a fold with these training targets is worth an ensemble."""
        return len(y) > 0

    def aligned(self, predictions: Floats, ensemble: Any, data: TrainingSet) -> Floats:
        """Give a fold's predictions, outputs last, with the outputs of the final ensemble."""
        return predictions

    @abstractmethod
    def _apply_loss(
        self, loss: str | Callable, y: NDArray, data: TrainingSet, predictions: Floats
    ) -> Any:
        """Call the loss with the arguments that it expects."""

    @abstractmethod
    def out_of_bag_results(
        self, data: TrainingSet, predictions: Floats, metric: Any
    ) -> dict[str, Any]:
        """Give the attributes for ``oob_score``."""

    def overlooks_a_class(self, data: TrainingSet, rows: NDArray) -> bool:
        """Tell whether these held-out ``rows`` leave out most of a class that trees could find."""
        return False

    def check_loss(self, loss: Any) -> None:
        if not callable(loss):
            check_choice("oob_loss", loss, self.losses, ", or a callable that gives a loss per row")

    def output_losses(
        self, loss: str | Callable, data: TrainingSet, rows: NDArray, predictions: Floats
    ) -> Floats:
        """Return shape (n_rows, n_outputs), or one column if the loss joins the outputs itself.

        ``predictions`` are for these ``rows`` of ``data``.
        """
        y = data.targets[rows]
        values = np.asarray(self._apply_loss(loss, y, data, predictions), dtype=np.float64)
        if values.shape not in (y.shape, y.shape[:1]):
            raise ValueError(
                f"oob_loss must give one loss per row, shape {y.shape[:1]}; {loss!r} gave shape "
                f"{values.shape}."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"oob_loss must give finite losses; {loss!r} gave NaN or infinity.")
        return values.reshape(len(values), -1)


def scored_rows(predictions: Floats) -> NDArray:
    """Mark the rows that have an out-of-bag prediction, and warn if some have none."""
    usable = np.isfinite(predictions).reshape(len(predictions), -1).all(axis=1)
    if not usable.all():
        warn(
            f"{np.sum(~usable)} of {len(usable)} rows have no finite out-of-bag prediction and are "
            "left out of oob_score_. Every member was trained on them (use more members), or a "
            "member predicts NaN or infinity for them."
        )
    return usable
