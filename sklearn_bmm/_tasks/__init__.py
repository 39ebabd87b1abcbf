"""The training set, and what regressors and classifiers do differently with it."""

from ._base import Task
from ._classification import Classification
from ._regression import Regression
from ._training_set import FEWEST_ROWS, TrainingSet, group_codes
