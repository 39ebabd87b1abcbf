"""What a fitted model computes: its prediction, its trend and its quantiles."""

from ._filling import Filling
from ._mixture import Mixture, corrected, softmax
from ._predictor import PREDICTION, Predictor
from ._ranks import SortedMembers, rank_margin
from ._rows import NewRows
from ._spread import member_spread
from ._trend import ADDITIVE, NONE, PROPORTIONAL, Baseline, Trend, clipped, within_room
from ._uncertainty import (
    DETRENDED,
    ERRORS,
    ROUNDING,
    SPREAD,
    TARGETS,
    Calibration,
    scores_at,
    stretched,
    widths_and_sizes,
)
