"""Fit the parts of a stack, and leave out those that fail or would not end in time."""

import sys
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from .._utils import warn
from ._clock import OutOfTime, check_time
from ._learner import CannotObey, FittedPart, Learner, fit_parts
from ._table import TrainingTable

FITTED, LATE = "fitted", "out of time"
_SHARES_OF_A_TRIAL = 1 / 32, 1 / 8  # of the rows
_FEWEST_IN_A_TRIAL = 100
_DOUBT = 1.3  # by which an estimate from trials is raised


@dataclass
class Attempts:
    """``seconds`` and ``outcomes`` get an entry for each part. ``owner`` names the estimator.

    The first part always finishes, and the others must by the ``deadline``.
    """

    owner: str
    deadline: float
    verbose: int
    seconds: dict[str, float] = field(default_factory=dict)
    outcomes: dict[str, str] = field(default_factory=dict)
    ended: float = 0.0

    def fit_parts(self, learners: list[Learner], table: TrainingTable) -> dict[str, FittedPart]:
        """None of these learners builds on another. Raise if all fail."""
        parts: dict[str, FittedPart] = {}
        errors: dict[str, Exception] = {}
        for learner in self._in_order(learners):
            started = time.time()
            is_bound = bool(parts) or learner.can_cut_short
            try:
                if parts and self.deadline < np.inf:
                    self._check_time_for(learner, table)
                parts |= fit_parts(
                    [learner], replace(table, deadline=self.deadline if is_bound else np.inf)
                )
                outcome = FITTED
            except OutOfTime:
                outcome = LATE
            except Exception as error:  # a user's estimator may raise anything
                errors[learner.name] = error
                outcome = f"left out: {error}" if isinstance(error, CannotObey) else "failed"
            seconds = self.seconds[learner.name] = time.time() - started
            self.outcomes[learner.name] = outcome
            if self.verbose:
                sys.stderr.write(f"[{self.owner}] {learner.name}: {outcome}, {seconds:.1f}s\n")

        reasons = {
            name: f"{name!r} ({type(error).__name__}: {error})" for name, error in errors.items()
        }
        if not parts:
            cause = next(iter(errors.values()))
            raise ValueError(
                f"Every part of the stack failed: {'; '.join(reasons.values())}"
            ) from cause
        for name, reason in reasons.items():
            if not isinstance(errors[name], CannotObey):
                warn(f"{self.owner} left out the part {reason}.")
        self.ended = time.time()
        names = [learner.name for learner in learners]
        self.seconds = {name: self.seconds[name] for name in names}
        return {name: parts[name] for name in names if name in parts}

    def _in_order(self, learners: list[Learner]) -> list[Learner]:
        """Under a limit, one that can be cut short goes first, so that there is always a model."""
        return (
            learners
            if self.deadline == np.inf
            else sorted(learners, key=lambda own: not own.can_cut_short)
        )

    def _check_time_for(self, learner: Learner, table: TrainingTable) -> None:
        """Raise unless it can look at the clock, or trials on a few rows say that it will end."""
        check_time(self.deadline - learner.without_forecasts().seconds_of_a_trial)
        if not learner.needs_a_trial:
            return
        n_rows = len(table.data.y)
        sizes = [
            max(int(share * n_rows), min(_FEWEST_IN_A_TRIAL, n_rows))
            for share in _SHARES_OF_A_TRIAL
        ]
        first = self._trial(learner, table, sizes[0])
        left = self.deadline - time.time()
        if _DOUBT * first * n_rows / sizes[0] < left / 4:
            return
        if 3 * first > left:
            raise OutOfTime
        if sizes[1] > sizes[0]:
            second = self._trial(learner, table, sizes[1])
            for_a_row = max(second - first, second / 4) / (sizes[1] - sizes[0])
            # A part of the time is fixed, and the rest goes with the rows or even faster.
            power = np.log(second / first) / np.log(sizes[1] / sizes[0])
            first = max(
                second + for_a_row * (n_rows - sizes[1]), second * (n_rows / sizes[1]) ** power
            )
        else:
            first *= n_rows / sizes[0]
        check_time(self.deadline - _DOUBT * first)

    def _trial(self, learner: Learner, table: TrainingTable, n_rows: int) -> float:
        """Return its seconds. An error may come from the few rows, so the real fit decides."""
        started = time.time()
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore")
            learner.without_forecasts().fit(
                replace(table.sample(n_rows), deadline=self.deadline), None
            )
        return time.time() - started + 1e-9
