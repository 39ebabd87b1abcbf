"""The training set, and what regressors and classifiers do differently with it."""

from ._tasks import Classification, Regression, Task
from ._training_set import FEWEST_ROWS, TrainingSet, group_codes
