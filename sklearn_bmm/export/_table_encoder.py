"""Our ``TableEncoder`` as a graph. Durations arrive as seconds, and dates as those since 1970."""

from typing import Any

import numpy as np

from .._encoding import (
    CONSTANT,
    DATES,
    LARGEST_NUMBER,
    LEVEL,
    NUMERAL,
    Calendar,
    ColumnEncoding,
    Lookup,
    encoding_of,
    numerals,
    pair_keys,
)
from .._encoding import TEXT as TEXT_KIND
from .._utils import MISSING_TEXT, spelled
from ._columns import TEXT, CannotExport, Column, columns_of, stacked
from ._graph import Graph, Tensor

_OPSET_OF_PATTERNS = 20


def encoded_table(graph: Graph, encoder: Any, columns: list[Column]) -> list[Column]:
    """Do ``TableEncoding.features``."""
    encoding = encoding_of(encoder)
    outputs = []
    places = {}
    for i, (own, column) in enumerate(zip(encoding.columns, columns, strict=True)):
        for part in own.parts:
            outputs += columns_of(_part(graph, own, column, part), 1, np.float64)
        for lookup in own.lookups:
            places[i] = _places(graph, own, column, lookup)
            outputs += _features(graph, lookup, places[i])
    for pair in encoding.pairs:
        first, second = (graph.cast(places[i], np.float64) for i in (pair.first, pair.second))
        keys = pair_keys(first, second, pair.n_places)
        outputs += _features(graph, pair.lookup, _places_of_keys(graph, pair.lookup, keys))
    return outputs


def _features(graph: Graph, lookup: Lookup, places: Tensor) -> list[Column]:
    features = graph.Gather(lookup.table, graph.Reshape(places, [-1]))
    return columns_of(features, len(lookup.names), np.float64)


def _places_of_keys(graph: Graph, lookup: Lookup, keys: Tensor) -> Tensor:
    return graph.looked_up(keys, lookup.levels, range(len(lookup.levels)), len(lookup.levels))


def needs_text(own: ColumnEncoding) -> bool:
    """Tell whether numbers, even float32, cannot stand for a column's levels."""
    if own.kind != TEXT_KIND or not own.lookups:
        return own.kind == TEXT_KIND
    levels = own.lookups[0].levels
    return list(map(spelled, numerals(levels).astype(np.float32).tolist())) != levels


def _part(graph: Graph, own: ColumnEncoding, column: Column, part: str) -> Tensor:
    if part == CONSTANT:
        return graph.Expand(0.0, graph.Shape(stacked(graph, [column], TEXT)))
    if column.dtype != TEXT:
        numbers = stacked(graph, [column])
        return getattr(Calendar(numbers), part) if own.kind == DATES else numbers
    graph.require_opset(_OPSET_OF_PATTERNS)
    texts = stacked(graph, [column], TEXT)
    is_numeral = graph.RegexFullMatch(texts, pattern=NUMERAL)
    numbers = graph.cast(graph.Where(is_numeral, texts, np.array("nan", object)), np.float64)
    return graph.Where(graph.Abs(numbers) <= LARGEST_NUMBER, numbers, np.nan)


def _places(graph: Graph, own: ColumnEncoding, column: Column, lookup: Lookup) -> Tensor:
    """Do ``ColumnEncoding.places``."""
    unseen = len(lookup.levels)
    if lookup.part != LEVEL:
        return _places_of_keys(graph, lookup, _part(graph, own, column, lookup.part))
    if column.dtype == TEXT:
        known = lookup.places_of_texts
        texts = np.array(list(known), object)
        return graph.looked_up(stacked(graph, [column], TEXT), texts, known.values(), unseen)
    if column.dtype.kind == "b":
        raise CannotExport(f"its category {own.name!r} must be sent as text; got booleans")
    known = lookup.places_of_numbers
    pairs = zip(known, numerals(list(known)).tolist(), strict=True)
    numbers = {text: number for text, number in pairs if number == number}
    if column.dtype.kind in "iu":  # a double would round long ids
        whole = {int(t): known[t] for t in numbers if t.lstrip("-").isdigit() and str(int(t)) == t}
        whole = {key: place for key, place in whole.items() if abs(key) < 2**63}
        cells = stacked(graph, [column], np.int64)
        return graph.looked_up(cells, np.array(list(whole), np.int64), whole.values(), unseen)
    exact = {number: known[text] for text, number in numbers.items() if spelled(number) == text}
    cells = stacked(graph, [column])
    places = graph.looked_up(cells, np.array(list(exact), np.float64), exact.values(), unseen)
    return graph.Where(graph.Equal(cells, cells), places, known.get(MISSING_TEXT, unseen))
