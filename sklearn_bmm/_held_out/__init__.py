"""Which rows are held out, and the candidates' predictions for them."""

from ._copies import copied_rows, is_lookup
from ._eligibility import WeightsEveryPart, sees_every_row, warn_if_seen, why_no_out_of_bag_rows
from ._fold import Fold
from ._folds import FoldPlan, Splits, cv_for_rows, fold_of_each_row, listed_cv
from ._held_out import HeldOut
from ._row_numbers import row_numbers
from ._space import SearchSpace, most_rows, quantile_poolings
from ._unseen import FEWEST_MEMBERS, UnseenRows, missed_bits
