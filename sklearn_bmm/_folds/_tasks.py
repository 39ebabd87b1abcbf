"""What depends on whether an estimator is a regressor or a classifier; a subclass for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import kl_div
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

from .._utils import Floats, check_choice, check_labels, check_target, warn
from ..aggregation import with_all_classes
from ._class_weights import class_weights
from ._training_set import TrainingSet, group_codes

# With more, the boosted classifier leaves out what costs a pass for every class and gains little.
MANY_CLASSES = 30
_MOST_CLASSES = 2000  # every node of every tree holds a number for each
_FEWEST_TO_SHOW_A_CLASS = 3  # rows: the guard of rare classes objects only to a loss of so many


class Task(ABC):
    """The targets of one kind of estimator: how they are checked, predicted and judged.

    Attributes
    ----------
    losses : dict
        The functions behind the names that ``oob_loss`` takes.
    calibrates : bool
        Whether a fit also calibrates quantiles.
    statistics : tuple of str
        The pool statistics that ``"auto"`` tries first.
    """

    name: ClassVar[str]
    losses: ClassVar[dict[str, Callable[[NDArray, Floats], Floats]]]
    calibrates: ClassVar[bool]
    keeps_total: ClassVar[bool] = True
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
    def split(self, n_folds: int, y: NDArray, groups: Any) -> Iterable[tuple]:
        """Give folds of whole groups if there are groups."""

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


class Regression(Task):
    name = "regressor"
    losses: ClassVar = {
        "squared_error": lambda y_true, y_pred: np.square(y_true - y_pred),
        "absolute_error": lambda y_true, y_pred: np.abs(y_true - y_pred),
    }
    calibrates = True
    statistics = ("mean", "median")
    concentrations = (0, 0.3, 1, 3, 10, 30, 100, np.inf)
    ranking_concentrations = (0, np.inf)

    def checked_target(self, y: Any, owner: str) -> NDArray:
        return check_target(y, owner)

    def split(self, n_folds: int, y: NDArray, groups: Any) -> Iterable[tuple]:
        if groups is not None:
            return GroupKFold(n_folds).split(y, groups=groups)
        return KFold(n_folds).split(y)

    def _apply_loss(
        self, loss: str | Callable, y: NDArray, data: TrainingSet, predictions: Floats
    ) -> Any:
        return (loss if callable(loss) else LOSSES_OF_NUMBERS[loss])(
            y, predictions.reshape(y.shape)
        )

    def out_of_bag_results(
        self, data: TrainingSet, predictions: Floats, metric: Any
    ) -> dict[str, Any]:
        y = data.targets
        predictions = predictions.reshape(y.shape)
        rows = scored_rows(predictions)
        metric = metric if callable(metric) else r2_score
        score = metric(y[rows], predictions[rows]) if rows.any() else np.nan
        return {"oob_prediction_": predictions, "oob_score_": score}


def _poisson_deviance(y_true: NDArray, y_pred: Floats) -> Floats:
    return 2 * kl_div(y_true, np.maximum(y_pred, 1e-300))


# Those of a model with several parts. One forest has no Poisson loss.
LOSSES_OF_NUMBERS = Regression.losses | {"poisson": _poisson_deviance}


class Errors(Regression):
    """Those of an earlier part. They have no total of their own to keep."""

    keeps_total = False


def _brier(is_true: NDArray, probabilities: Floats) -> Floats:
    """Halved for two classes, as in ``brier_score_loss``."""
    return np.square(probabilities - is_true).sum(axis=1) / (2 if is_true.shape[1] == 2 else 1)


def _log_loss(is_true: NDArray, probabilities: Floats) -> Floats:
    """Both arguments have shape (n_rows, n_classes). A zero is raised to the least float step."""
    return -np.log(np.maximum(probabilities[is_true], np.finfo(np.float64).eps))


class Classification(Task):
    name = "classifier"
    losses: ClassVar = {"brier": _brier, "log_loss": _log_loss}
    calibrates = False
    statistics = ("mean",)
    # Not the median: it would turn votes into probabilities of 0 and 1.
    concentrations: ClassVar[tuple[float, ...]] = (0.3, 1, 3, 10, 30, 100, np.inf)
    ranking_concentrations = (np.inf,)

    def checked_target(self, y: Any, owner: str) -> NDArray:
        return check_labels(y, owner)

    def completed(self, data: TrainingSet, ensemble: Any, frozen: bool) -> TrainingSet:
        labels, codes = np.unique(data.y, return_inverse=True)
        classes = ensemble.classes_ if frozen else labels
        allowed = set(classes.tolist())  # np.isin objects to comparing text with numbers
        known = np.array([label in allowed for label in labels.tolist()])[codes]
        if not known.any():
            raise ValueError(
                f"y must hold the frozen ensemble's classes, {classes.tolist()}; got only others, "
                f"such as {data.y[:1].tolist()[0]!r}."
            )
        # A class that a frozen ensemble never saw tells nothing about the candidates.
        emphasis = known * class_weights(ensemble, labels, codes, data)
        return replace(data, classes=classes, emphasis=emphasis)

    def split(self, n_folds: int, y: NDArray, groups: Any) -> Iterable[tuple]:
        _, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
        # A class too small to be in every fold joins the largest, or the splitter would object.
        strata = np.where(counts[codes] < n_folds, np.argmax(counts), codes)
        if groups is not None:
            return StratifiedGroupKFold(n_folds).split(y, strata, groups)
        return StratifiedKFold(n_folds).split(y, strata)

    def can_learn_from(self, y: NDArray) -> bool:
        return len(np.unique(y)) > 1

    def aligned(self, predictions: Floats, ensemble: Any, data: TrainingSet) -> Floats:
        if predictions.shape[-1] == len(data.classes):
            return predictions
        return with_all_classes(predictions, ensemble.classes_, data.classes)

    def overlooks_a_class(self, data: TrainingSet, rows: NDArray) -> bool:
        codes = np.unique(data.y, return_inverse=True)[1]
        sizes = np.bincount(codes, data.loss_weights > 0)
        held_out = np.bincount(codes[rows], minlength=len(sizes))
        overlooked = (held_out < _FEWEST_TO_SHOW_A_CLASS) & (sizes >= 2 * _FEWEST_TO_SHOW_A_CLASS)
        if data.groups is not None:  # a class within one group is unknown to the fold that tests it
            pairs = np.unique(group_codes(data.groups, len(codes)) * len(sizes) + codes)
            overlooked |= (np.bincount(pairs % len(sizes)) == 1) & (
                sizes >= _FEWEST_TO_SHOW_A_CLASS
            )
        return bool(overlooked.any())

    def _apply_loss(
        self, loss: str | Callable, y: NDArray, data: TrainingSet, predictions: Floats
    ) -> Any:
        if callable(loss):
            return loss(y, predictions)
        return self.losses[loss](y[:, None] == data.classes, predictions)

    def out_of_bag_results(
        self, data: TrainingSet, predictions: Floats, metric: Any
    ) -> dict[str, Any]:
        rows = scored_rows(predictions)
        metric = metric if callable(metric) else accuracy_score
        labels = data.classes[predictions[rows].argmax(axis=1)]
        score = metric(data.y[rows], labels) if rows.any() else np.nan
        return {"oob_decision_function_": predictions, "oob_score_": score}


class ManyClasses(Classification):
    """For a part of a mixture, which sharpens it anyway. Draws for every class would take long."""

    concentrations = (np.inf,)


def task_of(data: TrainingSet) -> Task:
    """Return that of a model of several parts."""
    if data.classes is None:
        return Regression()
    return ManyClasses() if len(data.classes) > MANY_CLASSES else Classification()


def is_poisson(loss: Any) -> bool:
    return isinstance(loss, str) and loss == "poisson"


def aims_at_the_mean(loss: Any) -> bool:
    """Tell whether a model under this loss must keep the total."""
    return isinstance(loss, str) and loss != "absolute_error"


def check_class_count(classes: NDArray, owner: str) -> None:
    if len(classes) > _MOST_CLASSES:
        raise ValueError(
            f"y must have at most {_MOST_CLASSES:,} classes for {owner} to tune itself; got "
            f"{len(classes):,}. Such a target is usually an id, free text or an amount. For an "
            "amount, take a regressor; otherwise merge the rare labels."
        )
