"""One interface for every fitted model, and the parts that models are composed of."""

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
from ._model import Forest, Model, Table
from ._tables import HeldOutTable, NewTable
