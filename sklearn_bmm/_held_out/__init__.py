"""Which rows are held out, and the candidates' predictions for them."""

from ._copies import copied_rows, is_lookup
from ._eligibility import WeightsEveryPart, sees_every_row, warn_if_seen, why_no_out_of_bag_rows
from ._fold import Fold
from ._held_out import HeldOut
from ._row_numbers import row_numbers
from ._space import SearchSpace, most_rows, quantile_poolings
from ._splits import (
    Splits,
    cv_for_rows,
    listed_cv,
    requested_splits,
    shuffled_splits,
    too_few_for_folds,
)
from ._unseen import FEWEST_MEMBERS, UnseenRows, missed_bits
