"""Held-out member predictions, and what is chosen or calibrated on them."""

from ._calibration import calibrate
from ._choice import Choice, choose, no_choice, trend_wins
from ._classification import Classification
from ._copies import copied_rows
from ._eligibility import sees_every_row, warn_if_seen, why_no_out_of_bag_rows
from ._held_out import HeldOut
from ._part import Part
from ._quantiles import TreeTargets
from ._regression import Regression
from ._splits import Splits, requested_splits, shuffled_splits, too_few_for_folds
from ._tasks import Task
from ._training_set import FEWEST_ROWS, TrainingSet
from ._trend import fit_trend
from ._trials import Trials, most_rows, quantile_poolings
from ._uncertainty import DETRENDED, ERRORS, SPREAD, Calibration
from ._unseen import FEWEST_MEMBERS, UnseenRows

__all__ = [
    "DETRENDED",
    "ERRORS",
    "FEWEST_MEMBERS",
    "FEWEST_ROWS",
    "SPREAD",
    "Calibration",
    "Choice",
    "Classification",
    "HeldOut",
    "Part",
    "Regression",
    "Splits",
    "Task",
    "TrainingSet",
    "TreeTargets",
    "Trials",
    "UnseenRows",
    "calibrate",
    "choose",
    "copied_rows",
    "fit_trend",
    "most_rows",
    "no_choice",
    "quantile_poolings",
    "requested_splits",
    "sees_every_row",
    "shuffled_splits",
    "too_few_for_folds",
    "trend_wins",
    "warn_if_seen",
    "why_no_out_of_bag_rows",
]
