"""Keep a time limit without threads: look at the clock, and start no work that would end late."""

import time
from typing import NamedTuple


class OutOfTime(Exception):
    """A stack's ``time_limit`` has passed, or would."""


def check_time(deadline: float) -> None:
    if time.time() > deadline:  # the wall clock, which other processes share
        raise OutOfTime


class Schedule(NamedTuple):
    """Folds run in waves of ``n_workers``. Those that ``can_cut_short`` share the time evenly."""

    started: float
    deadline: float
    n_folds: int
    n_workers: int
    can_cut_short: bool

    def deadline_of(self, fold: int) -> float:
        """Call it as the fold starts. Raise if earlier ones show that the rest would be late."""
        now = time.time()
        wave, n_waves = fold // self.n_workers, -(-self.n_folds // self.n_workers)
        if self.can_cut_short:
            return now + (self.deadline - now) / (n_waves - wave)
        if wave and self.started + (now - self.started) * n_waves / wave > self.deadline:
            raise OutOfTime
        check_time(self.deadline)
        return self.deadline
