"""The training set, and what regressors and classifiers do differently with it."""

from ._class_weights import weights_of_classes
from ._tasks import MANY_CLASSES, Classification, ManyClasses, Regression, Task
from ._training_set import FEWEST_ROWS, TrainingSet, group_codes
