"""The steps of ``fit``: plan, grow, hold out, choose and calibrate. They know no estimator."""

from ._boosting import LEARNING_RATE, Boosting, boost
from ._plan import check_draws_fit, make_plan, tuning_of
from ._record import sketch_of, sketches_agree, slack_for_transformed
from ._steps import Fitted, fit_ensemble
from ._warm_start import Earlier
