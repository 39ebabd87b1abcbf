"""One forest's fit: grow, choose on held-out rows, keep the total and calibrate."""

from ._eligibility import (
    WeightsEveryPart,
    frozen_learner_in,
    sees_every_row,
    why_no_out_of_bag_rows,
)
from ._fit import FittedForest, GrowsForest, check_monotonic, fit_as_a_part, fit_ensemble
from ._guards import RareClasses
from ._plan import check_draws_fit, make_plan, tuning_of
from ._totals import are_unspoiled, misses_the_total, rescaling_for, warn_if_few_rows_hold_the_total
from ._warm_start import Earlier
from ._watching import learn_watch
from .calibration import calibration_of, learn_widths, monotonic_widths, with_calibration
from .trend import Basis, basis_for, importances_of, importances_of_lines
