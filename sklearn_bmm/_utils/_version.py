"""The version of the package and of its stored models, and what differs with scikit-learn's."""

import sklearn

__version__ = "0.8.0"
# Raise it whenever what is stored changes, and bring the older states up to it in _migrate.py.
FORMAT_VERSION = 8

SKLEARN_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))

# The default request for metadata. None could not be told from a None that the user has set.
AS_THE_ENSEMBLE = "as_the_ensemble_requests"
# Before scikit-learn 1.8, the default scorer reads an estimator's own request, and not its routing.
# It would take the marker for an alias, and drop the weights. On None it raises.
SCORER_IGNORES_ROUTING = SKLEARN_VERSION < (1, 8)
DEFAULT_REQUESTS = {
    "fit": AS_THE_ENSEMBLE,
    "score": None if SCORER_IGNORES_ROUTING else AS_THE_ENSEMBLE,
}
