"""The training set, its folds, and the paired test on held-out rows."""

from ._class_weights import weights_of_classes
from ._comparison import PairedComparison, clusters_of, effective_rows
from ._duplicates import find_duplicates, inputs_recur, row_numbers
from ._plan import FoldPlan, Splits, cv_for_rows, fold_of_each_row, listed_cv
from ._tasks import MANY_CLASSES, Classification, ManyClasses, Regression, Task
from ._training_set import FEWEST_ROWS, TrainingSet, group_codes
