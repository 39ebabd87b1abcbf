"""Calibrate quantiles and standard deviations on the held-out rows."""

from ._of_forests import calibrate_forest
from ._of_models import calibration_of, learn_widths, monotonic_widths, with_calibration
