"""Add the steps of a Pipeline before our estimator to a graph."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion
from sklearn.preprocessing import Binarizer

from .._encoding import TableEncoder
from ._columns import (
    TEXT,
    CannotExport,
    GraphColumn,
    Refusal,
    columns_of,
    rounded,
    stacked,
    working_dtype,
)
from ._delegated import delegated
from ._encoders import ENCODERS, Lookups
from ._graph import Graph
from ._scalers import SCALERS, binarized, scaled
from ._steps import each_step, is_identity, is_selector, parts_of
from ._table_encoder import encoded_table


@dataclass(frozen=True)
class Converter:
    """Turn the columns before a step into those after it. Without a sample, inputs are float32."""

    graph: Graph
    has_sample: bool

    def through(self, steps: Iterable, columns: list[GraphColumn]) -> list[GraphColumn]:
        """Convert these steps in turn. Whatever goes wrong is refused in the name of its step."""
        for step in steps:
            try:
                columns = self._converted(step, columns)
            except Refusal:  # by one of its parts
                raise
            except (CannotExport, ValueError, TypeError, LookupError) as why:
                raise Refusal.of(step, why) from why
        return columns

    def _converted(self, step: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
        kind = type(step)  # a subclass may do anything
        if getattr(step, "n_features_in_", len(columns)) != len(columns):
            raise CannotExport(f"it takes {step.n_features_in_} columns, and gets {len(columns)}")
        if kind in (ColumnTransformer, FeatureUnion):
            return self._side_by_side(step, columns)
        if is_identity(step):
            return columns
        if is_selector(step):
            return [columns[i] for i in step.get_support(indices=True)]
        if kind in ENCODERS:
            return Lookups(self.graph, self.has_sample).encoded(step, columns)
        if kind is TableEncoder:
            return encoded_table(self.graph, step, columns)
        if kind is SimpleImputer:
            return Lookups(self.graph, self.has_sample).imputed(step, columns)
        if not self.has_sample:
            raise CannotExport("its results depend on the type of its input: pass sample rows as X")
        if kind in SCALERS:
            return scaled(self.graph, step, columns)
        if kind is Binarizer:
            return binarized(self.graph, step, columns)
        return delegated(self.graph, step, columns)

    def _side_by_side(self, step: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
        """Convert a union or a ColumnTransformer."""
        outputs = []
        for name, part, places in parts_of(step, len(columns)):
            of_part = self.through(each_step(part), [columns[i] for i in places])
            weight = (step.transformer_weights or {}).get(name)
            if of_part and weight is not None:
                dtype = working_dtype(of_part)
                weighted = stacked(self.graph, of_part) * rounded(float(weight), dtype)
                of_part = columns_of(rounded(weighted, dtype), len(of_part), dtype)
            outputs += of_part
        if all(column.dtype != np.float32 for column in outputs):
            return outputs
        # Stacked into one array, float32 columns stay so only beside their like.
        has_text = any(column.dtype == TEXT for column in outputs)
        common = np.dtype(np.float64) if has_text else working_dtype(outputs)
        return [replace(c, dtype=common) if c.dtype == np.float32 else c for c in outputs]
