"""Export a fitted model, to serve it without Python."""

from ._to_onnx import to_onnx
from .compaction import CompactClassifier, CompactRegressor, compact

__all__ = ["compact", "to_onnx"]
