"""Weigh parts by their held-out predictions. The default part stands alone unless that is better.

Numbers are averaged, with weights that are not negative and sum to 1. Classes add up their log
probabilities, with weights that are not negative, and intercepts.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, nnls

from .._folds import FEWEST_ROWS, LOSSES_OF_NUMBERS, TrainingSet, aims_at_the_mean
from .._model import LogPool, Mixture, WeightedMean, softmax
from .._tuning import RareClasses, misses_the_total
from .._utils import Floats
from ._learner import FittedPart, Learner, fit_parts, joint_importances
from ._table import TrainingTable

_REWEIGHED = "absolute_error", "poisson"
_N_TURNS = 8
_LEAST_WEIGHT = 0.02  # a part with less is not worth its time in predict
_MOST_CELLS = 10**6  # rows times classes, from which a few weights are known well enough
# Added before the logarithm, so that no part can veto a class. A rare class gets less, or its
# differences would drown.
_FLOOR = 0.01
_FLOOR_OF_A_SHARE = 0.25
# In units of the summed log loss, or in rows' squared errors. They matter on a few hundred rows,
# and where classes part fully.
_PULL_TO_EQUAL_WEIGHTS = 3.0
_PULL_OF_INTERCEPTS = 0.3
# Held-out rows that are much like training rows, as a patient's other visits are, make a mixture
# too sure of new ones. A smooth model cannot learn such rows by heart, so this much of it is a
# floor.
_SHARE_OF_A_HEDGE = 0.08


@dataclass(frozen=True)
class Mixer:
    """A mixture must beat the default part in ``loss``. ``pull`` draws the weights together.

    ``hedge`` names a smooth part, of whose probabilities a mixture of classes gets a fixed share.
    """

    loss: str | Callable
    pull: float = _PULL_TO_EQUAL_WEIGHTS
    hedge: str | None = None

    def weigh(
        self, parts: dict[str, FittedPart], table: TrainingTable
    ) -> tuple[FittedPart, dict[str, float]]:
        """Return the whole, and the share of each part that it keeps."""
        kept = dict(parts)
        while len(kept) > 1:
            mixture = self._mixture(list(kept.values()), table)
            if mixture is None:
                kept = {name: part for name, part in kept.items() if part.is_default}
                break
            shares = dict(zip(kept, mixture.weights / (mixture.weights.sum() or 1), strict=True))
            lightest = min(reversed(shares), key=shares.__getitem__)  # of equals, the last
            if shares[lightest] > _LEAST_WEIGHT:
                whole = _mixed(mixture, list(kept.values()))
                if self.hedge in parts:
                    whole = _hedged(whole, parts[self.hedge])
                return _as_whole(whole, parts), shares
            del kept[lightest]
        ((name, part),) = kept.items()
        return _as_whole(part, parts), {name: 1.0}

    def _mixture(self, parts: list[FittedPart], table: TrainingTable) -> Mixture | None:
        """Return None if the default part should stand alone."""
        data = table.data
        models = [part.model for part in parts]
        rows = rows_held_out_by_all(parts, data)
        if len(rows) < FEWEST_ROWS:
            return WeightedMean(models, np.full(len(parts), 1 / len(parts)))
        rows = rows[:: 1 + len(rows) * parts[0].held_out.shape[1] // _MOST_CELLS]
        predictions = [part.held_out[rows] for part in parts]
        truth, weights = data.truth[rows], data.weights[rows] / data.weights[rows].mean()
        mixture: Mixture
        if data.classes is None:
            mixture = WeightedMean(models, self._weights_of_numbers(predictions, truth, weights))
        else:
            mixture = LogPool(models, *_log_pool(predictions, truth, weights, self.pull))

        default = next((part.held_out[rows] for part in parts if part.is_default), None)
        if default is None:
            return mixture
        mixed = mixture.of([own[..., None] for own in predictions])[..., 0]
        comparison = table.folds.comparison(rows, weights)
        if data.classes is None:
            # By a standard error: with heavy tails, a few squared errors decide the weights.
            before, after = np.square(_relative_errors([default, mixed], truth)).sum(axis=2)
            if self.loss in _REWEIGHED:
                before, after = (
                    LOSSES_OF_NUMBERS[self.loss](truth, own).sum(axis=1) for own in (default, mixed)
                )
            outputs = zip(truth.T, mixed.T, default.T, strict=True)
            loses_a_total = aims_at_the_mean(self.loss) and any(
                misses_the_total(*output, weights) for output in outputs
            )
            is_better = comparison.is_clear(before - after) and not loses_a_total
        else:
            before, after = (
                table.folds.task.output_losses(self.loss, data, rows, own.copy())[:, 0]
                for own in (default, mixed)
            )
            loses_a_class = RareClasses.lost(truth, default, mixed).any()
            is_better = comparison.is_clear(before - after, margin=0) and not loses_a_class
        return mixture if is_better else None

    def _weights_of_numbers(self, predictions: list[Floats], y: Floats, weights: Floats) -> Floats:
        """Other losses are squared errors with weights, which are found by turns."""
        found = _on_the_simplex(predictions, y, weights, self.pull)
        for _ in range(_N_TURNS if self.loss in _REWEIGHED else 0):
            mixed = np.tensordot(found, predictions, 1)
            sizes = np.abs(mixed if self.loss == "poisson" else y - mixed).sum(axis=1)
            own = weights / np.maximum(sizes, 0.01 * sizes.mean() + 1e-300)
            found = _on_the_simplex(predictions, y, own / own.mean(), self.pull)
        return found


@dataclass(frozen=True)
class Blend(Learner):
    """Several learners as one."""

    learners: list[Learner]
    mixer: Mixer

    seconds_of_a_trial = 1.2  # to grow and tune forests, on however few rows

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart | None:
        parts = fit_parts(self.learners, table)
        return self.mixer.weigh(parts, table)[0] if parts else None


def rows_held_out_by_all(parts: Iterable[FittedPart], data: TrainingSet) -> NDArray:
    """Return the rows on which parts are compared: those with a weight, that each one predicts."""
    is_known = np.isfinite([part.held_out for part in parts]).all(axis=(0, 2))
    return np.flatnonzero(is_known & (data.weights > 0))


def _mixed(mixture: Mixture, parts: list[FittedPart]) -> FittedPart:
    held_out = mixture.of([part.held_out[..., None] for part in parts])[..., 0]
    importances = None
    if isinstance(mixture, LogPool) and all(part.importances is not None for part in parts):
        pairs = zip(mixture.weights, parts, strict=True)
        terms = [weight * np.log(part.held_out + mixture.floors) for weight, part in pairs]
        importances = joint_importances(terms, [part.importances for part in parts])
    splits = next((part.splits for part in parts if part.splits), None)
    return FittedPart(
        mixture,
        held_out,
        splits,
        None,
        importances,
        is_forecast=parts[0].is_forecast,
        is_monotonic=all(part.is_monotonic for part in parts),
    )


def _hedged(whole: FittedPart, smooth: FittedPart) -> FittedPart:
    weights = np.array([1 - _SHARE_OF_A_HEDGE, _SHARE_OF_A_HEDGE])
    hedged = _mixed(WeightedMean([whole.model, smooth.model], weights), [whole, smooth])
    return replace(hedged, importances=whole.importances)


def _as_whole(whole: FittedPart, parts: dict[str, FittedPart]) -> FittedPart:
    """It shows the attributes of all the parts, also of those that have no weight."""
    attributes = {name: own for part in parts.values() for name, own in part.attributes.items()}
    is_default = any(part.is_default for part in parts.values())
    return replace(whole, attributes=attributes, is_default=is_default)


def _relative_errors(predictions: list[Floats], y: Floats) -> Floats:
    """Return (n_parts, n_rows, n_outputs), in units of each output's least error."""
    errors = (np.array(predictions) - y) / (np.abs(y).max(axis=0) + 1e-300)
    return errors / (np.sqrt(np.square(errors).mean(axis=1).min(axis=0)) + 1e-15)


def _on_the_simplex(predictions: list[Floats], y: Floats, weights: Floats, pull: float) -> Floats:
    """Minimise the squared error over weights that are not negative and sum to 1."""
    n_parts = len(predictions)
    errors = _relative_errors(predictions, y) * np.sqrt(weights)[:, None]
    design = errors.reshape(n_parts, -1).T
    # Where the weights sum to 1, shrinking them pulls them towards each other.
    design = np.vstack([design, pull**0.5 * np.eye(n_parts)]) / len(design) ** 0.5
    # The loss is homogeneous, so any pull on the sum gives the right weights up to a factor.
    with_their_sum = np.vstack([np.linalg.qr(design, mode="r"), np.ones(n_parts)])
    found = nnls(with_their_sum, np.eye(n_parts + 1)[-1])[0]
    return found / found.sum()


def _log_pool(
    predictions: list[Floats], truth: Floats, weights: Floats, pull: float
) -> tuple[Floats, Floats, Floats]:
    """Return the weights, intercepts and floors of the ``LogPool`` with the least log loss."""
    n_parts = len(predictions)
    is_label = truth[..., None] == 1
    totals = weights @ is_label[..., 0]
    floors = np.minimum(_FLOOR, _FLOOR_OF_A_SHARE * (totals + 1) / len(weights))
    logs = np.log(np.array(predictions) + floors)[..., None]
    centre = np.r_[np.full(n_parts, 1 / n_parts), np.zeros(len(floors))]
    pulls = np.r_[np.full(n_parts, pull), np.full(len(floors), _PULL_OF_INTERCEPTS)]
    units = 1 / np.sqrt(np.r_[np.full(n_parts, len(weights)), totals] + pulls)

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        values = point * units
        probabilities = softmax(np.tensordot(values[:n_parts], logs, 1) + values[n_parts:, None])
        errors = (probabilities - is_label) * weights[:, None, None]
        own = np.maximum(probabilities[is_label], 1e-300)
        loss = pulls @ np.square(values - centre) / 2 - weights @ np.log(own)
        gradient = np.r_[np.tensordot(logs, errors, 3), errors.sum(axis=(0, 2))]
        return loss, (gradient + pulls * (values - centre)) * units

    bounds = [(0, None)] * n_parts + [(None, None)] * len(floors)
    found = minimize(loss_and_gradient, centre / units, jac=True, method="L-BFGS-B", bounds=bounds)
    values = found.x * units
    return values[:n_parts], values[n_parts:], floors
