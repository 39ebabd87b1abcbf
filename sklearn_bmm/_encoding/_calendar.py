"""The parts of a date, by arithmetic alone, so that an exported graph computes the very same.

The month and the day follow Neri and Schneider, "Euclidean affine functions and their application
to calendar algorithms" (2022). They count years from the first of March, so that leap days come
last.
"""

from functools import cached_property
from typing import Any

import numpy as np

PLAIN_PARTS = "days", "weekday", "day_of_year", "hour"
# As categories, these find one-off days, fixed holidays, those like Thanksgiving, and the rows of
# one event, which share a moment.
SPECIAL_DAYS = "day", "day_of_year", "weekday_of_month", "moment"
# What those are measured against, or they would be noisy copies of the season.
ORDINARY_DAYS = "weekday", "whole_hour", "week_of_year", "week"


def _divided(value: Any, divisor: float) -> tuple[Any, Any]:
    quotient = np.floor(value / float(divisor))
    return quotient, value - quotient * float(divisor)


class Calendar:
    """``seconds`` since 1970 are an array or a tensor of doubles. NaN gives NaN in every part."""

    def __init__(self, seconds: Any) -> None:
        self.moment = seconds
        self.days = seconds / 86400.0
        self.day, self._seconds_of_day = _divided(seconds, 86400)

    @property
    def hour(self) -> Any:
        return self._seconds_of_day / 3600.0

    @property
    def whole_hour(self) -> Any:
        return np.floor(self.hour)

    @property
    def week(self) -> Any:
        return _divided(self.day + 3.0, 7)[0]

    @property
    def weekday(self) -> Any:
        """0 on Mondays. 1970 began on a Thursday."""
        return _divided(self.day + 3.0, 7)[1]

    @property
    def day_of_year(self) -> Any:
        """From 1, counted as in a leap year, so that a date has the same number in every year."""
        return _divided(self._days_since_march + 60.0, 366)[1] + 1.0

    @property
    def week_of_year(self) -> Any:
        return _divided(self.day_of_year, 7)[0]

    @property
    def weekday_of_month(self) -> Any:
        """One number for each day such as "the fourth Thursday of November"."""
        month, fifths_of_days = _divided(self._days_since_march * 5.0 + 461.0, 153)
        week_of_month = _divided(fifths_of_days, 5 * 7)[0]
        return (month * 5.0 + week_of_month) * 7.0 + self.weekday

    @cached_property
    def _days_since_march(self) -> Any:
        days = self.day + 719_468.0  # since March of the year 0
        of_century = _divided(_divided(days * 4.0 + 3.0, 146_097)[1], 4)[0]
        return _divided(_divided(of_century * 4.0 + 3.0, 1461)[1], 4)[0]
