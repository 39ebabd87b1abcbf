"""The kinds of part that a larger model is made of, and the steps that join them."""

from ._attempts import FITTED, Attempts
from ._extra_trees import ExtraTreesOnErrors, ExtraTreesOnProbabilities
from ._finishing import calibrated, keep_total, with_class_weights, with_dates_and_watch
from ._forecasts import Forecasting, Pasts, in_order_of_dates
from ._forest import ForestLearner
from ._histogram_boosting import HistogramLearner
from ._kernel import KernelLearner
from ._learner import FittedPart, Learner, fit_parts
from ._monotonic_boosting import MonotonicBoosting
from ._net import NetLearner
from ._own import UsersLearner, UsersModel
from ._signs import signs_of_columns
from ._splines import SplineLearner
from ._table import TrainingTable, rows_as_given, training_table
from ._weighing import Blend, Mixer, rows_held_out_by_all
from .levels import learn_to_forecast
