"""Cross-validation and search that aggregate folds with the Bayesian median of means."""

from ._compare import bmm_compare
from ._predict import bmm_cross_val_predict
from ._refit import BMMRefit, bmm_refit
from ._scores import bmm_cross_val_score, bmm_cross_validate

__all__ = [
    "BMMRefit",
    "bmm_compare",
    "bmm_cross_val_predict",
    "bmm_cross_val_score",
    "bmm_cross_validate",
    "bmm_refit",
]
