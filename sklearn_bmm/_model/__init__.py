"""A fitted model as a tree of parts, and what each part computes."""

from ._calibrated import (
    Calibrated,
    EqualWidths,
    LearnedWidths,
    OwnWidths,
    ProportionalWidths,
    Uncalibrated,
    Widths,
    even_spread,
    sizer_features,
)
from ._copula import N_DRAWS, SCORES, Copula, normal_scores
from ._corrections import Boosted, Corrected, Sum, corrected, within_room
from ._dated import N_MONTHS, Dated, ForecastWidths, Outlook, horizon_knots, key_of, month_of
from ._distribution import cdf_of
from ._estimators import (
    HoldsModel,
    PassesOn,
    empty_columns_of,
    inner_estimator,
    model_of,
    own_method,
    training_record_of,
)
from ._filling import Filling
from ._forest import PREDICTION, Forest
from ._held_out_table import HeldOutTable, bagged_forests, without_forecasts
from ._lines import Lines
from ._links import LINKS, Link, softmax
from ._lookups import place_among, read_at
from ._mixtures import LogPool, Mixture, WeightedMean
from ._model import Model, Table
from ._rows import NewRows
from ._segments import Segments
from ._tables import NewTable
from ._trend import ADDITIVE, NONE, PROPORTIONAL, Baseline, Trend, clipped
from ._uncertainty import (
    DETRENDED,
    ERRORS,
    ROUNDING,
    SPREAD,
    TARGETS,
    Calibration,
    SortedMembers,
    TreeQuantiles,
    member_spread,
    rank_margin,
    scores_at,
    stretched,
    widths_and_sizes,
)
from ._unseen import FEWEST_MEMBERS, Groups, UnseenRows, for_some_members
from ._unusual import Watch, Watched, any_in_row, watched
from ._wrappers import ClassFactors, Encoded, Rescaled, Rescaling, rescaled
