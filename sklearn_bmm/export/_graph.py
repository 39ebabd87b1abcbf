"""Collect ONNX nodes, so that a formula reads as one."""

from itertools import count
from typing import Any

import numpy as np

OPSETS = {"": 18, "ai.onnx.ml": 5}
_IR_VERSION = 10
_MOST_BYTES = 2**31 - 2**20  # protobuf's limit, less room for names and attributes


class Graph:
    """``graph.Add(a, 1.0)`` adds a node, and gives the name of its first output.

    An input that is not a name becomes a constant.
    """

    def __init__(self) -> None:
        try:
            import onnx
        except ImportError as error:
            raise ImportError("to_onnx needs onnx: install sklearn-bmm's 'onnx' extra.") from error
        self.onnx: Any = onnx
        self.model = self.onnx.helper.make_model(
            self.onnx.helper.make_graph([], "sklearn_bmm", [], []),
            ir_version=_IR_VERSION,
            opset_imports=[self.onnx.helper.make_opsetid(*pair) for pair in OPSETS.items()],
        )
        self._numbers, self._n_bytes = count(), 0

    def __getattr__(self, operator: str) -> Any:
        return lambda *inputs, **attributes: self.node(operator, *inputs, **attributes).output[0]

    def node(self, operator: str, *inputs: Any, outputs: Any = None, **attributes: Any) -> Any:
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        outputs = outputs or [self.new_name(operator) for _ in range(1 + (operator == "TopK"))]
        self.model.graph.node.append(
            self.onnx.helper.make_node(operator, names, outputs, **attributes)
        )
        return self.model.graph.node[-1]

    def new_name(self, kind: str) -> str:
        return f"bmm_{kind}_{next(self._numbers)}"

    def constant(self, value: Any) -> str:
        array, name = np.asarray(value), self.new_name("constant")
        array = array.astype(np.int64) if array.dtype.kind == "i" else array
        self.reserve(array.nbytes)
        self.model.graph.initializer.append(self.onnx.numpy_helper.from_array(array, name))
        return name

    def reserve(self, n_bytes: int) -> None:
        """Count what is about to be added, so that a refusal comes before the work."""
        self._n_bytes += n_bytes
        if self._n_bytes > _MOST_BYTES:
            raise ValueError(
                "model is too large for ONNX, whose protobuf format ends at 2 GiB. Fit it with a "
                "larger pool_size or min_samples_leaf, or with fewer trees or n_draws."
            )

    def cast(self, value: str, dtype: Any) -> str:
        return self.Cast(value, to=self.element_type(dtype))

    def element_type(self, dtype: Any) -> int:
        return self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    def add_input(self, name: str, dtype: Any, width: int) -> str:
        self.model.graph.input.append(self._typed(name, dtype, [width]))
        return name

    def add_output(self, name: str, value: str, dtype: Any, *shape: int) -> None:
        """``shape`` is that of one row."""
        self.node("Reshape", value, [-1, *shape], outputs=[name])
        self.model.graph.output.append(self._typed(name, dtype, shape))

    def _typed(self, name: str, dtype: Any, shape: Any) -> Any:
        return self.onnx.helper.make_tensor_value_info(
            name, self.element_type(dtype), ["rows", *shape]
        )
