"""Collect ONNX nodes, so that a formula reads as one."""

from collections.abc import Callable, Iterable
from itertools import count
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

OPSETS = {"": 18, "ai.onnx.ml": 5}  # version 5 of ai.onnx.ml is the first whose trees give doubles
_OPERATORS: dict[Any, str] = {
    np.add: "Add",
    np.exp: "Exp",
    np.log: "Log",
    np.sqrt: "Sqrt",
    np.floor: "Floor",
    np.subtract: "Sub",
    np.multiply: "Mul",
    np.divide: "Div",
    np.matmul: "MatMul",
    np.minimum: "Min",
    np.maximum: "Max",
    np.where: "Where",
    np.bitwise_and: "And",
    np.bitwise_or: "Or",
    np.invert: "Not",
    np.equal: "Equal",
    np.isin: "is_in",
    np.sort: "sorted",
    np.concatenate: "joined",
    np.arcsinh: "arcsinh",
    np.greater_equal: "GreaterOrEqual",
    np.less_equal: "LessOrEqual",
}
_IR_VERSION = 10  # the oldest that has those operator sets
_MOST_BYTES = 2**31 - 2**20  # protobuf's limit, less room for names and attributes


class Tensor(NDArrayOperatorsMixin):
    """A value in a graph. NumPy's arithmetic on it adds nodes, so that one formula serves both."""

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph = graph
        self.name = name

    def __array_ufunc__(self, ufunc: np.ufunc, _method: str, *inputs: Any) -> "Tensor":
        is_single = [isinstance(own, np.ndarray) and own.dtype == np.float32 for own in inputs]
        doubles = [
            self.constant(own) if flag else own for own, flag in zip(inputs, is_single, strict=True)
        ]
        return getattr(self.graph, _OPERATORS[ufunc])(*doubles)

    def __getitem__(self, index: Any) -> "Tensor":
        """Only ``[..., None]``."""
        assert index == (..., None)
        return self.graph.Unsqueeze(self, [-1])

    def constant(self, values: NDArray) -> "Tensor":
        """Give doubles, which the file holds in their own type."""
        return self.graph.cast(values, np.float64)

    def astype(self, dtype: Any) -> "Tensor":
        return self.graph.cast(self, dtype)

    def max(self, axis: int, keepdims: bool) -> "Tensor":
        return self.graph.ReduceMax(self, [axis], keepdims=int(keepdims))

    def sum(self, axis: int, keepdims: bool) -> "Tensor":
        return self.graph.ReduceSum(self, [axis], keepdims=int(keepdims))

    def min(self, axis: int, keepdims: bool) -> "Tensor":
        return self.graph.ReduceMin(self, [axis], keepdims=int(keepdims))

    def transpose(self, *axes: int) -> "Tensor":
        return self.graph.Transpose(self, perm=axes)

    def reshape(self, *shape: int) -> "Tensor":
        return self.graph.Reshape(self, shape)

    def take(self, places: NDArray, axis: int) -> "Tensor":
        return self.graph.Gather(self, places, axis=axis)

    def places_in(self, values: NDArray) -> "Tensor":
        """Read the flattened values at these places, which are whole numbers, as doubles."""
        graph = self.graph
        return graph.cast(
            graph.Gather(graph.Reshape(values, [-1]), graph.cast(self, np.int64)), np.float64
        )

    def __array_function__(self, function: Any, _types: Any, inputs: Any, options: Any) -> Any:
        return getattr(self.graph, _OPERATORS[function])(*inputs, **options)


class Graph:
    """``graph.Add(a, 1.0)`` adds a node, and gives its first output.

    An input that is neither a tensor nor a name becomes a constant.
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
        self.name_numbers = count()
        self._n_bytes = 0
        self._constants: dict[int, tuple[Any, str]] = {}

    def __getattr__(self, operator: str) -> Any:
        return lambda *inputs, **named: Tensor(
            self, self.node(operator, *inputs, **named).output[0]
        )

    def node(self, operator: str, *inputs: Any, outputs: Any = None, **attributes: Any) -> Any:
        """Add a node, and return it. Its outputs get new names unless they are given."""
        names = list(map(self._name_of, inputs))
        outputs = outputs or [self.new_name(operator) for _ in range(1 + (operator == "TopK"))]
        self.model.graph.node.append(
            self.onnx.helper.make_node(operator, names, outputs, **attributes)
        )
        return self.model.graph.node[-1]

    def branch(self, condition: Tensor, build: Callable[[], Tensor], otherwise: Tensor) -> Tensor:
        """Give doubles from the nodes that ``build`` adds, which run only under the condition."""
        nodes = self.model.graph.node
        helper = self.onnx.helper
        branches = {}
        for name, build_branch in (
            ("then_branch", build),
            ("else_branch", lambda: self.Identity(otherwise)),
        ):
            start = len(nodes)
            output = helper.make_tensor_value_info(
                build_branch().name, self.element_type(np.float64), None
            )
            branches[name] = helper.make_graph(nodes[start:], name, [], [output])
            del nodes[start:]
        return self.If(condition, **branches)

    def copy(self) -> "Graph":
        """Return a graph with the nodes so far, to which others can be added apart."""
        other = Graph()
        other.model.CopyFrom(self.model)
        other.name_numbers = self.name_numbers
        return other

    def require_opset(self, version: int) -> None:
        """Ask for newer standard operators, which older runtimes lack."""
        self.model.opset_import[0].version = max(version, self.model.opset_import[0].version)

    def new_name(self, kind: str) -> str:
        return f"bmm_{kind}_{next(self.name_numbers)}"

    def _name_of(self, value: Any) -> str:
        """Return the name of a tensor, or add the value as a constant. An array is added once."""
        if isinstance(value, Tensor | str):
            return value if isinstance(value, str) else value.name
        if id(value) in self._constants:
            return self._constants[id(value)][1]
        array, name = np.asarray(value), self.new_name("constant")
        array = array.astype(np.int64) if array.dtype.kind == "i" else array
        self.reserve(array.nbytes)
        self.model.graph.initializer.append(self.onnx.numpy_helper.from_array(array, name))
        if isinstance(value, np.ndarray):
            self._constants[id(value)] = value, name
        return name

    def reserve(self, n_bytes: int) -> None:
        """Count what is about to be added, so that a refusal comes before the work."""
        self._n_bytes += n_bytes
        if self._n_bytes > _MOST_BYTES:
            raise ValueError(
                "model is too large for ONNX, whose protobuf format ends at 2 GiB. Fit it with a "
                "larger pool_size or min_samples_leaf, or with fewer trees or n_draws."
            )

    def cast(self, value: Any, dtype: Any) -> Tensor:
        return self.Cast(value, to=self.element_type(dtype))

    def looked_up(self, cells: Tensor, keys: NDArray, values: Iterable[int], other: int) -> Tensor:
        """Give the value of each cell's key, or the ``other``."""
        if not len(keys):
            filler = self.onnx.numpy_helper.from_array(np.array([other], np.int64))
            return self.ConstantOfShape(self.Shape(cells), value=filler)
        self.reserve(2 * keys.nbytes)
        named = {"keys_strings": list(keys)} if keys.dtype == object else {}
        named = named or {"keys_tensor": self.onnx.numpy_helper.from_array(keys)}
        return self.LabelEncoder(
            cells, domain="ai.onnx.ml", values_int64s=list(values), default_int64=other, **named
        )

    def sorted(self, values: Tensor) -> Tensor:
        """Do ``np.sort``."""
        return self.TopK(values, self.Shape(values, start=-1), largest=0)

    def joined(self, tensors: list[Tensor], axis: int) -> Tensor:
        return self.Concat(*tensors, axis=axis)

    def arcsinh(self, values: Tensor) -> Tensor:
        """ONNX Runtime has its own only in float32."""
        return self.Sign(values) * np.log(self.Abs(values) + np.sqrt(values * values + 1.0))

    def is_in(self, cells: Tensor, values: NDArray) -> Tensor:
        """Do ``np.isin``, for which ONNX has no operator."""
        return self.Equal(self.looked_up(cells, values, [1] * len(values), 0), 1)

    def element_type(self, dtype: Any) -> int:
        return self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    def add_input(self, name: str, dtype: Any, width: int) -> Tensor:
        """Declare an input of shape (rows, width)."""
        if not name:
            raise ValueError(
                "model must read no column named '', since ONNX takes an empty name for no input. "
                "Rename the column, and fit again."
            )
        self.model.graph.input.append(self._typed(name, dtype, [width]))
        return Tensor(self, name)

    def add_output(self, name: str, value: Tensor, dtype: Any, *shape: int) -> None:
        """Declare an output. ``shape`` is that of one row."""
        if name in (given.name for given in self.model.graph.input):
            raise ValueError(
                f"model must read no column named {name!r}, which is an output of the graph. "
                "Rename the column, or export pipeline[-1] alone."
            )
        self.node("Reshape", value, [-1, *shape], outputs=[name])
        self.model.graph.output.append(self._typed(name, dtype, shape))

    def _typed(self, name: str, dtype: Any, shape: Any) -> Any:
        return self.onnx.helper.make_tensor_value_info(
            name, self.element_type(dtype), ["rows", *shape]
        )


def run(model: Any, inputs: dict[str, NDArray]) -> list[NDArray]:
    """Load a model in ONNX Runtime, and give its outputs."""
    try:
        import onnxruntime
    except ImportError as error:
        raise ImportError(
            "to_onnx needs onnxruntime to check the graph: install sklearn-bmm's 'onnx' extra."
        ) from error
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    try:
        session = onnxruntime.InferenceSession(
            model.SerializeToString(), options, providers=["CPUExecutionProvider"]
        )
        return session.run(None, inputs)
    except Exception as error:  # the runtime's errors share no narrower class
        raise RuntimeError(str(error)[:200]) from error
