"""Forecasts from a date column: each series' level, what that leaves, and errors made forwards."""

from ._axis import date_feature
from ._dating import learn_to_forecast
