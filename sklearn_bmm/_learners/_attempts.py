"""Fit the parts of a stack, and leave out those that fail or do not end in time."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Thread
from typing import Any

import numpy as np
from sklearn import config_context, get_config

from .._utils import warn
from ._learner import FittedPart, Learner, fit_parts
from ._table import OutOfTime, TrainingTable


@dataclass
class Attempts:
    """``seconds`` gets the time of each part that was tried. ``owner`` names the estimator."""

    owner: str
    deadline: float
    verbose: int
    seconds: dict[str, float] = field(default_factory=dict)

    def fit_parts(self, learners: list[Learner], table: TrainingTable) -> dict[str, FittedPart]:
        """None of these learners builds on another. Raise if all fail."""
        parts: dict[str, FittedPart] = {}
        errors = {}
        for learner in learners:
            started = time.time()
            deadline = self.deadline if parts else np.inf  # once there is a part to fall back on
            try:
                work = partial(fit_parts, [learner], replace(table, deadline=deadline))
                parts |= _by_deadline(work, deadline)
                outcome = "fitted"
            except OutOfTime:
                outcome = "out of time"
            except Exception as error:  # a user's estimator may raise anything
                errors[learner.name] = error
                outcome = "failed"
            seconds = self.seconds[learner.name] = time.time() - started
            if self.verbose:
                sys.stderr.write(f"[{self.owner}] {learner.name}: {outcome}, {seconds:.1f}s\n")

        reasons = [f"{name!r} ({type(error).__name__}: {error})" for name, error in errors.items()]
        if not parts:
            cause = next(iter(errors.values()))
            raise ValueError(f"Every part of the stack failed: {'; '.join(reasons)}") from cause
        for reason in reasons:
            warn(f"{self.owner} left out the part {reason}.")
        return parts


def _by_deadline(work: Callable[[], Any], deadline: float) -> Any:
    """Wait for the work until the deadline. Python cannot stop it, so it ends its fold unseen."""
    if deadline == np.inf:
        return work()
    config, outcome = get_config(), []

    def run() -> None:
        try:
            with config_context(**config):
                outcome.append(work())
        except Exception as error:
            outcome.append(error)

    if (left := deadline - time.time()) > 0:
        thread = Thread(target=run, name=__package__, daemon=True)
        thread.start()
        thread.join(left)
    result = outcome[0] if outcome else OutOfTime()
    if isinstance(result, Exception):
        raise result
    return result
