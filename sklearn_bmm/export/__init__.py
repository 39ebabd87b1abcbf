"""Export a fitted model, to serve it without Python."""

from ._to_onnx import to_onnx

__all__ = ["to_onnx"]
