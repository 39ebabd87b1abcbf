"""The public function, and what it refuses."""

import json
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from .._model import Forest, HoldsModel, Model, model_of
from .._trees import has_categories, is_tree
from .._utils import __version__, check_levels
from ._checking import check_outputs, check_steps
from ._columns import TEXT, Refusal, stacked
from ._graph import Graph, Tensor
from ._inputs import Inputs
from ._pipelines import Converter
from ._rows import GraphTable
from ._steps import check_predicts_as, each_step, first_reader

if TYPE_CHECKING:
    import onnx


def to_onnx(model: Any, X: Any = None, *, quantiles: ArrayLike | None = None) -> "onnx.ModelProto":
    """Export a fitted model to ONNX, with its pooling, its trend and its BMM.

    The graph has standard operators only, and computes in double. It needs the ``onnx`` extra.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted BMM estimator whose members are trees without categorical splits, and whose
        ``method`` is not ``"exact"``; a stack of built-in parts; or a Pipeline or
        BMMInlierRegressor around one. Other transformers than scalers, encoders, SimpleImputer
        and column selections need skl2onnx.
    X : {array-like, sparse matrix} of shape (n_samples, n_features), default=None
        Sample rows. The inputs get their types, and the graph is run on them and compared with
        ``predict``. Without them, numbers are float32, and a Pipeline may only encode, impute
        and select.
    quantiles : float or array-like of shape (n_quantiles,), default=None
        For a regressor, levels to export too, as ``predict(X, quantiles=quantiles)`` gives them.

    Returns
    -------
    onnx.ModelProto
        Its input is ``X``. Where one type cannot hold all columns, as with text, each column that
        is read is an input of shape (rows, 1) under its own name. A missing text is sent as
        ``"nan"``, or as ``"None"`` if it was None. A :class:`TableEncoder` takes a date as seconds
        since 1970 on the clock of the time zone in ``fit``, and a duration as seconds: doubles,
        with NaN for a missing one. The graph parses nothing: send a formatted number as its value,
        and spell a level as in ``fit``. The outputs are ``prediction`` and perhaps
        ``quantiles``, or ``label`` and ``probabilities``. The metadata hold
        ``sklearn_bmm_version`` and, as JSON, any ``feature_names``, ``classes`` or ``quantiles``.

    Raises
    ------
    ValueError
        If a step has no exact graph, or the graph differs from ``predict`` on ``X``.

    Examples
    --------
    >>> from onnxruntime import InferenceSession
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_bmm import BMMRandomForest, to_onnx
    >>> X, y = load_diabetes(return_X_y=True)
    >>> forest = BMMRandomForest(20, pool_size=12, random_state=0).fit(X, y)
    >>> session = InferenceSession(to_onnx(forest, X[:50]).SerializeToString())
    >>> (served,) = session.run(None, {"X": X})
    >>> bool(abs(served - forest.predict(X)).max() < 1e-9)
    True
    """
    steps = list(each_step(model)) or [model]
    *transformers, estimator = steps
    _check_exportable(estimator, quantiles)
    n_outer_steps = len(transformers)
    encoders, of_numbers = model_of(estimator).behind_encoders()
    of_numbers = of_numbers.for_new_rows()
    if foreign := next(
        (part.foreign_part for part in of_numbers.walk() if part.foreign_part), None
    ):
        raise ValueError(
            f"to_onnx has no graph for the stack's part {foreign}. Fit without it, or serve "
            "it from Python."
        )
    transformers += encoders
    steps = [*transformers, estimator]
    expected = []
    if X is not None:  # first, so that rows which the model refuses get its own error
        predict = model.predict_proba if is_classifier(estimator) else model.predict
        expected.append(predict(deepcopy(X)))

    graph = Graph()
    inputs = Inputs.of(steps, X)
    converter = Converter(graph, has_sample=X is not None)
    columns = inputs.add_to(graph)
    after_each = []
    for transformer in transformers:
        columns = converter.through([transformer], columns)
        after_each.append(columns)
    if any(column.dtype == TEXT for column in columns):
        raise Refusal.of(steps[-2:][0], "it leaves text for the trees, which need numbers")
    if X is not None:
        feed = inputs.feed(X)
        features = check_steps(graph, transformers, after_each, feed, X)[n_outer_steps]

    table = GraphTable(
        graph, stacked(graph, columns, np.float32), len(getattr(estimator, "classes_", ()))
    )
    metadata = _add_outputs(graph, table, of_numbers, estimator, quantiles)
    if hasattr(first_reader(steps[0]), "feature_names_in_"):
        metadata["feature_names"] = np.array(inputs.names)
    texts = {name: json.dumps(values.tolist(), default=str) for name, values in metadata.items()}
    graph.onnx.helper.set_model_props(graph.model, texts | {"sklearn_bmm_version": __version__})
    graph.model.producer_name = "sklearn-bmm"
    graph.model.producer_version = __version__
    if X is not None:
        if quantiles is not None:
            expected.append(estimator.predict_quantiles(features, quantiles))
        check_outputs(graph, estimator, feed, expected)
    return graph.model


def _add_outputs(
    graph: Graph, table: GraphTable, model: Model, estimator: Any, quantiles: Any
) -> dict[str, Any]:
    """Add the predictions of the estimator's model of numbers, and return their metadata."""
    metadata = {}
    n_outputs = estimator.n_outputs_
    shape = () if n_outputs == 1 else (n_outputs,)
    if is_classifier(estimator):
        _add_classes(graph, table.unpadded(model.predict(table)), estimator.classes_)
        metadata["classes"] = estimator.classes_
    else:
        graph.add_output("prediction", table.unpadded(model.predict(table)), np.float64, *shape)
    if quantiles is not None:
        levels = metadata["quantiles"] = check_levels(quantiles)
        model.check_quantiles(levels, "to_onnx with quantiles")
        found = table.unpadded(model.quantiles(table, levels))
        graph.add_output("quantiles", found, np.float64, *shape, *np.shape(quantiles))
    return metadata


def _check_exportable(model: Any, quantiles: Any) -> None:
    """Raise for whatever has no graph, and say what to do instead."""
    if not issubclass(type(model), HoldsModel):
        advice = " Export its best_estimator_." if hasattr(model, "refit") else ""
        raise ValueError(
            "model must be a BMM estimator, or a Pipeline that ends in one; got "
            f"{type(model).__name__}.{advice}"
        )
    check_predicts_as(model)
    for forest in model_of(model).forests():
        _check_forest(forest)
    if is_classifier(model) and not _are_plain(model.classes_):
        raise ValueError(
            f"model must have numbers or text as classes; got {model.classes_[:3]!r}. Refit on "
            "labels such as y.astype(str)."
        )
    if quantiles is not None and is_classifier(model):
        raise ValueError(f"quantiles must be None for a classifier; got {quantiles!r}.")


def _check_forest(forest: Forest) -> None:
    ensemble = forest.members.ensemble
    if forest.aggregator.method == "exact":
        raise ValueError(
            "model must have method='sample' or 'approx', since a graph cannot solve the integral; "
            "got method='exact'. Refit with method='sample', which more n_draws bring closer to it."
        )
    if others := [member for member in ensemble.estimators_ if not is_tree(member)]:
        raise ValueError(
            f"model must have decision trees as members; got {type(others[0]).__name__}. Serve it "
            "from Python, or refit with trees."
        )
    if any(map(has_categories, [ensemble, *ensemble.estimators_])):
        raise ValueError(
            "model must have no categorical splits, whose encoding is private to scikit-learn. "
            "Refit with categorical_features=None, after an encoder in a Pipeline."
        )


def _are_plain(classes: Any) -> bool:
    return classes.dtype.kind not in "mM" and np.array(classes.tolist()).dtype.kind in "biufUS"


def _add_classes(graph: Graph, probabilities: Tensor, classes: Any) -> None:
    labels = np.array(classes.tolist())  # from objects to the type that they share
    labels = labels.astype(object) if labels.dtype.kind in "US" else labels
    graph.add_output(
        "label", graph.Gather(labels, graph.ArgMax(probabilities, axis=1)), labels.dtype
    )
    graph.add_output("probabilities", probabilities, np.float64, len(labels))
