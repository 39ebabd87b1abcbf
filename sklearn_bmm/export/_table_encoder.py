"""Our ``TableEncoder`` as a graph. Durations arrive as seconds, and dates as those since 1970."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._encoding import (
    CONSTANT,
    DATES,
    LARGEST_NUMBER,
    LEVEL,
    MEASURE,
    NUMERAL,
    Calendar,
    Column,
    ColumnEncoding,
    Lookup,
    encoding_of,
    numerals,
    pair_keys,
    parsed,
)
from .._encoding import TEXT as TEXT_KIND
from .._utils import MISSING_TEXT, Levels, spelled
from ._columns import TEXT, CannotExport, GraphColumn, columns_of, stacked
from ._graph import Graph, Tensor

_OPSET_OF_PATTERNS = 20


def encoded_table(graph: Graph, encoder: Any, columns: list[GraphColumn]) -> list[GraphColumn]:
    """Do ``TableEncoding.features``."""
    encoding = encoding_of(encoder)
    outputs = []
    places = {}
    for i, (own, column) in enumerate(zip(encoding.columns, columns, strict=True)):
        if own.words:
            raise CannotExport(
                f"it reads the words of the column {own.name!r}, which no standard operator "
                "hashes. Fit without that column. Or fit make_pipeline(TableEncoder(), model), "
                "export its last step, and send the graph what its first step's transform gives"
            )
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


def _features(graph: Graph, lookup: Lookup, places: Tensor) -> list[GraphColumn]:
    features = graph.Gather(lookup.table, graph.Reshape(places, [-1]))
    return columns_of(features, len(lookup.names), np.float64)


def _places_of_keys(graph: Graph, lookup: Lookup, keys: Tensor) -> Tensor:
    return graph.looked_up(keys, lookup.levels, range(len(lookup.levels)), len(lookup.levels))


def cells_to_send(own: ColumnEncoding, column: Any, dtype: np.dtype) -> NDArray:
    """Return a column that the encoder has read, as a client would send it to the graph."""
    if own.kind != TEXT_KIND:
        return column.numbers()
    texts, codes = column.levels
    if dtype != TEXT:
        return np.array([texts[code] for code in codes], dtype=object).astype(dtype)
    cells = np.array(texts, dtype=object)[codes]
    if own.public_kind == "ordered":
        levels = np.array([*own.ranked_levels, MISSING_TEXT], dtype=object)
        return levels[np.nan_to_num(column.numbers(), nan=-1).astype(int)]
    if own.format and not own.has_categories:
        is_number = np.isfinite(column.numbers())
        cells[is_number] = list(map(spelled, column.numbers()[is_number].tolist()))
    for lookup in own.lookups:
        places = own.places(lookup, column)
        is_known = places < len(lookup.levels)
        if own.format and own.has_categories:  # a new level goes as its number
            is_new = ~is_known & np.isfinite(column.numbers())
            cells[is_new] = [f"{number:.17e}" for number in column.numbers()[is_new]]
        cells[is_known] = np.array(lookup.levels, dtype=object)[places[is_known]]
    return cells


def needs_text(own: ColumnEncoding) -> bool:
    """Tell whether numbers, even float32, cannot stand for a column's levels."""
    if own.kind != TEXT_KIND or not own.lookups:
        return own.kind == TEXT_KIND
    if not own.has_categories:
        return True
    levels = own.lookups[0].levels
    return list(map(spelled, numerals(levels).astype(np.float32).tolist())) != levels


def _part(graph: Graph, own: ColumnEncoding, column: GraphColumn, part: str) -> Tensor:
    if part == CONSTANT:
        return graph.Expand(0.0, graph.Shape(stacked(graph, [column], TEXT)))
    if own.public_kind == "ordered":
        levels = own.ranked_levels
        ranks = _places(graph, own, column, Lookup(LEVEL, levels, [], np.empty(0)))
        return graph.Gather(np.r_[: len(levels), np.nan], ranks)
    if part == MEASURE:
        raise CannotExport(
            f"its column {own.name!r} has units that cannot be converted. Split that into a "
            "number and a unit"
        )
    if column.dtype != TEXT:
        numbers = stacked(graph, [column])
        return getattr(Calendar(numbers), part) if own.kind == DATES else numbers
    graph.require_opset(_OPSET_OF_PATTERNS)
    texts = stacked(graph, [column], TEXT)
    is_numeral = graph.RegexFullMatch(texts, pattern=NUMERAL)
    numbers = graph.cast(graph.Where(is_numeral, texts, np.array("nan", object)), np.float64)
    numbers = graph.Where(graph.Abs(numbers) <= LARGEST_NUMBER, numbers, np.nan)
    if not (own.format and own.has_categories):
        return numbers
    # It is sent as text for its levels' sake, and a level such as 12k is no numeral.
    lookup = own.lookups[0]
    as_column = Column(
        own.name, TEXT_KIND, levels=Levels(lookup.levels, np.arange(len(lookup.levels)))
    )
    places = _places(graph, own, column, lookup)
    known = graph.Gather(np.r_[parsed(as_column, own.format).numbers(), np.nan], places)
    return graph.Where(graph.Less(places, len(lookup.levels)), known, numbers)


def _places(graph: Graph, own: ColumnEncoding, column: GraphColumn, lookup: Lookup) -> Tensor:
    """Do ``ColumnEncoding.places``."""
    unseen = len(lookup.levels)
    if lookup.part != LEVEL:
        return _places_of_keys(graph, lookup, _part(graph, own, column, lookup.part))
    if column.dtype == TEXT:
        known = lookup.places_of_texts
        if others := own.other_spellings:
            spellings = Column(own.name, TEXT_KIND, levels=Levels(others, np.arange(len(others))))
            known = dict(zip(others, own.places(lookup, spellings).tolist(), strict=True)) | known
        if not own.is_literal:  # a client's float 7 is "7.0"
            known = {f"{text}.0": place for text, place in known.items() if text.isdigit()} | known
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
