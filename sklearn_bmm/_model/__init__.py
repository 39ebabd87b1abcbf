"""A fitted model as a tree of parts, and what each part computes."""

from ._compositions import (
    Additive,
    Blend,
    Boosted,
    Calibrated,
    Encoded,
    Reweighted,
    Sum,
    reweighted,
)
from ._distribution import cdf_of
from ._estimators import (
    HoldsModel,
    PassesOn,
    check_is_open,
    empty_columns_of,
    inner_estimator,
    model_of,
    own_method,
)
from ._filling import Filling
from ._links import LINKS, Link
from ._mixture import Mixture, corrected, softmax
from ._model import Forest, Model
from ._predictor import PREDICTION, Predictor
from ._rows import NewRows
from ._tables import HeldOutTable, NewTable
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
from ._unseen import FEWEST_MEMBERS, Groups, UnseenRows, for_some_members
