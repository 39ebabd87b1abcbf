"""Which rows are held out, and the candidates' predictions for them."""

from ._duplicates import find_duplicates, inputs_recur, row_numbers
from ._eligibility import WeightsEveryPart, sees_every_row, warn_if_seen, why_no_out_of_bag_rows
from ._folds import FoldPlan, Splits, cv_for_rows, fold_of_each_row, listed_cv
from ._held_out import Fold, HeldOut
from ._space import SearchSpace, most_rows, quantile_poolings
from ._unseen import FEWEST_MEMBERS, UnseenRows, missed_bits
