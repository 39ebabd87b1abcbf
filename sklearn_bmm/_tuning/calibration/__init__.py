"""Calibrate quantiles and standard deviations on the held-out rows."""

from ._calibration import calibrate, calibrate_errors
