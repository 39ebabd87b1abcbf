"""Explain a prediction, and rank the features, for the whole model with its pooling and trend."""

from ._importance import oob_permutation_importance
from ._shap import shap_values

__all__ = ["oob_permutation_importance", "shap_values"]
