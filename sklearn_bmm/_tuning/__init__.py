"""One forest's fit: grow, choose on held-out rows, keep the total and calibrate."""

from ._boosting import LEARNING_RATE, Boosting, boost
from ._correction import drifting_outputs, learning_rates
from ._eligibility import WeightsEveryPart, sees_every_row, why_no_out_of_bag_rows
from ._guards import RareClasses
from ._mixing import best_mixture, fit_mixture
from ._plan import check_draws_fit, make_plan, tuning_of
from ._record import sketch_of, sketches_agree, slack_for_transformed
from ._steps import Fitted, fit_ensemble
from ._warm_start import Earlier
from .calibration import calibrate_errors
from .trend import Examples, fit_additive, fit_glm, importances_of, importances_of_lines
