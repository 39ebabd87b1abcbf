"""What a fitted model computes: its prediction, its trend and its quantiles."""

from ._filling import Filling
from ._links import LINKS, Link
from ._mixture import Mixture, corrected, softmax
from ._predictor import PREDICTION, Predictor
from ._rows import NewRows
from ._trend import ADDITIVE, NONE, PROPORTIONAL, Baseline, Rescaling, Trend, clipped, within_room
from ._uncertainty import (
    DETRENDED,
    ERRORS,
    ROUNDING,
    SPREAD,
    TARGETS,
    Calibration,
    SortedMembers,
    member_spread,
    rank_margin,
    scores_at,
    stretched,
    widths_and_sizes,
)
