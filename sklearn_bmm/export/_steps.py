"""What a fitted Pipeline says about itself: its steps, and which columns each of them reads."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from .._encoding import ColumnEncoding, TableEncoder, encoding_of
from .._model import PassesOn, inner_estimator, own_method
from ._encoders import ENCODERS, has_text
from ._probing import input_of_each_output, plain_copy
from ._table_encoder import needs_text


def each_step(model: Any) -> Iterator[Any]:
    """Yield the transformers and then the estimator, from inside any wrappers."""
    if isinstance(model, FrozenEstimator):
        yield from each_step(model.estimator)
    elif isinstance(model, PassesOn):
        check_predicts_as(model)
        yield from each_step(inner_estimator(model)[0])
    elif isinstance(model, Pipeline):
        # That of imbalanced-learn differs only for samplers, which are refused as steps.
        known = getattr(sys.modules.get("imblearn.pipeline"), "Pipeline", Pipeline)
        check_predicts_as(model, known if isinstance(model, known) else Pipeline)
        for _, step in model.steps:
            yield from each_step(step)
    elif model is not None and not (isinstance(model, str) and model == "passthrough"):
        yield model


def check_predicts_as(model: Any, cls: type | None = None) -> None:
    """Refuse a subclass that predicts in its own way, which the graph would ignore."""
    if name := own_method(model, cls):
        raise ValueError(
            f"to_onnx cannot convert {type(model).__name__}: it has a {name} of its own, which the "
            "graph would ignore. Export a model without it, and apply yours to the output."
        )


def is_identity(step: Any) -> bool:
    return type(step) is FunctionTransformer and step.func is None


def is_selector(step: Any) -> bool:
    return getattr(type(step), "transform", None) is SelectorMixin.transform


def first_reader(step: Any) -> Any:
    """Return the step, or for a union a part of it, that knows the input's width and names."""
    if not isinstance(step, FeatureUnion):
        return step
    firsts = (next(each_step(part), None) for _, part in step.transformer_list)
    readers = (first_reader(first) for first in firsts)
    return next((reader for reader in readers if hasattr(reader, "n_features_in_")), step)


def parts_of(step: Any, n_columns: int) -> list[tuple[str, Any, list[int]]]:
    """Return the parts of a union or a ColumnTransformer: name, transformer and input columns."""
    parts: list[tuple[str, Any, list[int]]] = []
    if isinstance(step, FeatureUnion):
        parts = [(name, part, list(range(n_columns))) for name, part in step.transformer_list]
    else:
        for name, part, chosen in step.transformers_:
            if name == "remainder":  # some versions warn when its own list is read
                taken = {i for _, _, places in parts for i in places}
                chosen = [i for i in range(step.n_features_in_) if i not in taken]
            parts.append((name, part, _places(step, chosen)))
    return [
        (name, part, places)
        for name, part, places in parts
        if places and not (isinstance(part, str) and part == "drop")
    ]


def _places(step: Any, chosen: Any) -> list[int]:
    """Turn a ColumnTransformer's names, slice or mask into column numbers."""
    by_name = {name: i for i, name in enumerate(getattr(step, "feature_names_in_", ()))}
    if isinstance(chosen, slice):
        start = by_name.get(chosen.start, chosen.start)
        stop = by_name[chosen.stop] + 1 if chosen.stop in by_name else chosen.stop
        chosen = slice(start, stop, chosen.step)
    else:
        chosen = [by_name.get(cell, cell) for cell in np.ravel(chosen).tolist()]
    return np.arange(step.n_features_in_)[chosen].tolist()


def encoded_inputs(step: Any) -> dict[int, ColumnEncoding]:
    """Return how a ``TableEncoder`` reads each input column that reaches one unchanged."""
    if type(step) is TableEncoder:
        return {i: own for i, own in enumerate(encoding_of(step).columns) if own.suffixes}
    found: dict[int, ColumnEncoding] = {}
    if type(step) in (ColumnTransformer, FeatureUnion):
        for _, part, places in parts_of(step, getattr(first_reader(step), "n_features_in_", 0)):
            inner = encoded_inputs(next(each_step(part), None))
            found |= {places[i]: own for i, own in inner.items()}
    return found


def text_inputs(steps: list, text_outputs: set[int]) -> set[int]:
    """Return the input columns that must be text, if these output columns must be.

    A fitted Pipeline knows no types, so they are traced back from its encoders' categories.
    """
    text = text_outputs
    for step in reversed(steps):
        text = _text_before(step, text)
    return text


def _text_before(step: Any, text_after: set[int]) -> set[int]:
    kind = type(step)
    if is_identity(step):
        return text_after
    if is_selector(step):
        return {int(step.get_support(indices=True)[i]) for i in text_after}
    if kind in ENCODERS:
        return {i for i, categories in enumerate(step.categories_) if has_text(categories)}
    if kind is TableEncoder:
        return {i for i, column in enumerate(encoding_of(step).columns) if needs_text(column)}
    if kind is SimpleImputer:
        return {int(input_of_each_output(plain_copy(step))[i]) for i in text_after}
    text = set()
    if kind in (ColumnTransformer, FeatureUnion):
        for name, part, places in parts_of(step, getattr(first_reader(step), "n_features_in_", 0)):
            span = getattr(step, "output_indices_", {}).get(name, slice(0, 0))
            outputs = {i - span.start for i in text_after if span.start <= i < span.stop}
            text |= {places[i] for i in text_inputs(list(each_step(part)), outputs)}
    return text
