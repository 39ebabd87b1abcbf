"""The steps of a Pipeline before our estimator: which columns go to which transformer."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import Binarizer, FunctionTransformer
from sklearn.utils.validation import check_is_fitted

from ..inliers import BMMInlierRegressor
from ._columns import TEXT, CannotExport, Column, columns_of, rounded, stacked, working_dtype
from ._delegated import delegated
from ._encoders import ENCODERS, Lookups
from ._graph import Graph
from ._inputs import Inputs, sample_columns
from ._scalers import SCALERS, binarized, check_resolution, scaled


def each_step(model: Any) -> Iterator[Any]:
    if isinstance(model, FrozenEstimator):
        yield from each_step(model.estimator)
    elif isinstance(model, BMMInlierRegressor):
        check_is_fitted(model)
        yield from each_step(model.estimator_)
    elif isinstance(model, Pipeline):
        for _, step in model.steps:
            yield from each_step(step)
    elif model is not None and not (isinstance(model, str) and model == "passthrough"):
        yield model


def refusal(step: Any, why: Any) -> ValueError:
    return ValueError(
        f"to_onnx cannot convert the step {type(step).__name__}: {why}. Export the last step "
        "alone, as pipeline[-1], and give it the transformed columns."
    )


def inputs_for(steps: list, X: Any) -> Inputs:
    """A fitted pipeline knows no types, so a trial run finds the columns that are taken as text."""
    first, text = steps[0], set[int]()
    if not hasattr(first, "n_features_in_"):
        raise refusal(first, "it does not say how many columns it takes")
    names = getattr(first, "feature_names_in_", [f"x{i}" for i in range(first.n_features_in_)])
    names, read = list(names), set(range(len(names)))
    if type(first) is ColumnTransformer:
        read = {i for _, _, places in _parts(first) for i in places}
    graph = Graph()
    trial = Steps(graph, has_sample=X is not None, text=text)
    trial.through(steps[:-1], Inputs.assumed(names, read, set()).add_to(graph))
    if X is None:
        return Inputs.assumed(names, read, text)
    return Inputs.like(sample_columns(X, names), names, read, text)


class Steps:
    """Adds transformers to a graph. ``text`` is as for ``Lookups``."""

    def __init__(self, graph: Graph, has_sample: bool, text: set[int] | None = None) -> None:
        self._graph, self._lookups = graph, Lookups(graph, has_sample, text)

    def through(self, steps: Any, columns: list[Column]) -> list[Column]:
        for step in steps:
            try:
                columns = self._added(step, columns)
            except CannotExport as why:
                raise refusal(step, why) from why
        return columns

    def _added(self, step: Any, columns: list[Column]) -> list[Column]:
        kind = type(step)  # a subclass may do anything
        if kind in (ColumnTransformer, FeatureUnion):
            return self._side_by_side(step, columns)
        if kind is FunctionTransformer and step.func is None:
            return columns
        if getattr(kind, "transform", None) is SelectorMixin.transform:
            return [columns[i] for i in step.get_support(indices=True)]
        if kind in ENCODERS:
            return self._lookups.encoded(step, columns)
        if kind is SimpleImputer:
            return self._lookups.imputed(step, columns)
        if not self._lookups.has_sample:  # float32 inputs then stand for the doubles they were
            columns = [c if c.dtype == TEXT else replace(c, dtype=np.dtype(float)) for c in columns]
        if kind in SCALERS:
            if not self._lookups.has_sample:
                check_resolution(step, columns)
            return scaled(self._graph, step, columns)
        if kind is Binarizer:
            return binarized(self._graph, step, columns)
        return delegated(self._graph, step, columns, self._lookups.has_sample)

    def _side_by_side(self, step: Any, columns: list[Column]) -> list[Column]:
        found = []
        for name, part, places in _parts(step, len(columns)):
            own = self.through(each_step(part), [columns[i] for i in places])
            if own and (weight := (step.transformer_weights or {}).get(name)) is not None:
                dtype = working_dtype(own)
                weighted = stacked(self._graph, own) * rounded(float(weight), dtype)
                own = columns_of(rounded(weighted, dtype), len(own), dtype)
            found += own
        if all(column.dtype != np.float32 for column in found):
            return found
        numbers = [column for column in found if column.dtype != TEXT]
        common = working_dtype(numbers) if len(numbers) == len(found) else np.dtype(np.float64)
        return [replace(c, dtype=common) if c.dtype == np.float32 else c for c in found]


def _parts(step: Any, n_columns: int = 0) -> Iterator[tuple[str, Any, list[int]]]:
    """Give each transformer that gives an output, with the places of its columns."""
    if isinstance(step, FeatureUnion):
        parts = [(name, part, list(range(n_columns))) for name, part in step.transformer_list]
    else:
        parts = []
        for name, part, chosen in step.transformers_:
            if name == "remainder":  # some versions warn when its own list is read
                taken = {i for _, _, places in parts for i in places}
                chosen = [i for i in range(step.n_features_in_) if i not in taken]
            parts.append((name, part, _places(step, chosen)))
    return (own for own in parts if own[2] and not (isinstance(own[1], str) and own[1] == "drop"))


def _places(step: Any, chosen: Any) -> list[int]:
    by_name = {name: i for i, name in enumerate(getattr(step, "feature_names_in_", ()))}
    if isinstance(chosen, slice):
        start, stop = by_name.get(chosen.start, chosen.start), chosen.stop
        chosen = slice(start, by_name[stop] + 1 if stop in by_name else stop, chosen.step)
    else:
        chosen = [by_name.get(cell, cell) for cell in np.ravel(chosen).tolist()]
    return np.arange(step.n_features_in_)[chosen].tolist()
