"""The training set, its folds, and the paired test on held-out rows."""

from ._class_weights import weights_of_classes
from ._comparison import PairedComparison, clusters_of, effective_rows
from ._cross_fit import cross_fit
from ._duplicates import count_distinct, find_duplicates, inputs_recur, numbered, row_numbers
from ._plan import N_FOLDS, FoldPlan, Splits, cv_for_rows, fold_of_each_row, listed_cv
from ._record import TrainingRecord, sketch_of, slack_for_transformed
from ._tasks import (
    LOSSES_OF_NUMBERS,
    MANY_CLASSES,
    Classification,
    Errors,
    Regression,
    Task,
    aims_at_the_mean,
    check_class_count,
    is_poisson,
    task_of,
)
from ._training_set import FEWEST_ROWS, TrainingSet, group_codes, sample_of
