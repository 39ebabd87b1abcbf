"""Learn a table for each factor on every fold, and keep those that earn their place.

A level's *mean* is its mean target. Its *effect* is its term in an additive model of all columns,
which tells a good school from a school with good pupils. Both are shrunk towards 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._calendar import SPECIAL_DAYS
from ._effects import THICK, Category, backfit, hinge_terms
from ._encoding import LEVEL, PAIR, ColumnEncoding, Lookup, PairEncoding, pair_keys
from ._folds import Folds
from ._pairs import telling_pairs
from ._planning import ColumnPlan, Factor
from ._reading import Column
from ._targets import main_directions, with_logs_of_amounts

# A column of noise costs a forest little, but a wide table would gather many.
_STANDARD_ERRORS_TO_EARN = 2.0
# With levels that differ by this share of the errors' variance, a 90% interval covers 87% of the
# rows of new levels. The forest's errors are smaller than the additive model's, so it covers less.
_TELLING = 0.2
# On a small table, cross-fitting blurs the few levels that hold a twelfth of the rows by more than
# their plain means leak. That gained 2% on the sweep's tables with text, cut to 120 rows.
_FEW_LEVELS = 12
_FEWEST_OF_A_LARGE_LEVEL = 10
_EXTRAS = (*SPECIAL_DAYS, PAIR)


@dataclass(frozen=True)
class _Tables:
    """One factor's tables: for each fold, and last for all rows. The last level is any unseen one.

    ``means`` and ``effects`` have shape (n_folds + 1, n_levels + 1, n_outputs), and ``sizes`` lacks
    the last axis.
    """

    factor: Factor
    means: NDArray
    effects: NDArray
    sizes: NDArray


@dataclass(frozen=True)
class Learner:
    """``targets`` has shape (n_rows, n_outputs). If they ``are_classes``, they may be mixed."""

    targets: Floats
    weights: Floats
    folds: Folds
    are_classes: bool

    @cached_property
    def _additive_targets(self) -> Floats:
        """The targets on the scale on which effects add up."""
        if self.are_classes or self.folds.have_an_order:
            return self.targets
        return with_logs_of_amounts(self.targets, self.weights > 0)

    def encodings(
        self, columns: list[Column], plans: list[ColumnPlan]
    ) -> tuple[list[ColumnEncoding], list[PairEncoding]]:
        """Complete each column's plan, and add the pairs of columns that help."""
        tables = [list(map(self._empty, plan.factors)) for plan in plans]
        numbers = [n for plan, c in zip(plans, columns, strict=True) for n in _numbers(plan, c)]
        if not any(tables) and not any(plan.encoding.lookups for plan in plans):
            return [plan.encoding for plan in plans], []
        if self.folds.repeats:
            return list(map(self._without_folds, plans)), []
        terms = hinge_terms(numbers, len(self.weights))
        errors = self._fill([one for some in tables for one in some], terms)
        encodings = [
            self._completed(plan.encoding, column, own, errors)
            for plan, column, own in zip(plans, columns, tables, strict=True)
        ]
        if self.folds.have_an_order:
            return encodings, []
        factors = [factor for plan in plans for factor in plan.factors]
        return encodings, self._pairs(columns, encodings, factors, terms, errors)

    def _without_folds(self, plan: ColumnPlan) -> ColumnEncoding:
        """Encode rows that may be copies, or may be a price list that new rows will repeat.

        A row of a price list must get in predict what it had in fit, and a copy must not see its
        target. Only a thick level's plain mean does both, and a code that knows no target.
        """
        repeats = self.folds.repeats
        lookups = list(plan.encoding.lookups)
        for part, levels, codes in (factor for factor in plan.factors if factor.part == LEVEL):
            category = Category(codes, len(levels) + 1, self.weights / self.weights.mean())
            name, table = "mean", category.shrunk_means(self.targets)
            if np.median(category.sizes[codes]) / repeats < _least_thick(len(codes) / repeats):
                name, table = "code", np.r_[: len(levels), -1][:, None]
            table = self._main_directions(table[None], category.sizes)[0]
            lookups.append(Lookup(part, levels, _names(name, table), table.astype(np.float32)))
        return replace(plan.encoding, lookups=lookups)

    def _empty(self, factor: Factor) -> _Tables:
        shape = len(self.folds.sources) + 1, len(factor.levels) + 1, self.targets.shape[1]
        means, effects = np.zeros((2, *shape), dtype=np.float32)
        return _Tables(factor, means, effects, np.zeros(shape[:2], dtype=np.float32))

    def _pairs(
        self,
        columns: list[Column],
        encodings: list[ColumnEncoding],
        factors: list[Factor],
        terms: NDArray,
        errors: Floats,
    ) -> list[PairEncoding]:
        """Add the likely pairs to the additive model of these ``factors``, and keep the helpful."""
        places = {
            i: own.places(own.lookups[0], columns[i])
            for i, own in enumerate(encodings)
            if columns[i].levels and own.lookups
        }
        is_counted = self.weights > 0
        tables = {}
        for first, second in telling_pairs(
            {i: own[is_counted] for i, own in places.items()}, errors[is_counted]
        ):
            n_places = len(encodings[second].lookups[0].table)
            keys = pair_keys(places[first], places[second], n_places)
            factor = Factor(PAIR, *np.unique(keys, return_inverse=True))
            tables[first, second, n_places] = self._empty(factor)
        if tables:
            errors = self._fill([*map(self._empty, factors), *tables.values()], terms)
        return [
            PairEncoding(*pair, self._lookup(table, features))
            for pair, table in tables.items()
            if (features := self._features(table, errors))
        ]

    def _fill(self, tables: list[_Tables], terms: NDArray) -> Floats:
        """Write into the tables, and return the additive model's cross-fitted errors."""
        # Coarse factors come first, so that fine ones get only what those leave.
        tables = sorted(tables, key=lambda t: (t.factor.part in _EXTRAS, len(t.factor.levels)))
        codes = [table.factor.codes for table in tables]
        errors = np.zeros(self.targets.shape)
        is_counted = self.weights > 0
        for fold, is_source in enumerate([*self.folds.sources, is_counted]):
            rows = np.flatnonzero(is_source & is_counted)
            if not len(rows):  # as for the first rows of a time series
                continue
            weights = self.weights[rows] / self.weights[rows].mean()
            categories = [Category(t.factor.codes[rows], t.sizes.shape[1], weights) for t in tables]
            fit = backfit(terms, codes, categories, self._additive_targets, rows, weights)
            for table, category, effects in zip(tables, categories, fit.effects, strict=True):
                table.effects[fold] = effects
                table.sizes[fold] = category.sizes
                if table.factor.part == LEVEL:
                    table.means[fold] = category.shrunk_means(self.targets[rows])
            is_tested = self.folds.of_row == fold
            errors[is_tested] = fit.errors[is_tested]
        return errors

    def _completed(
        self, encoding: ColumnEncoding, column: Column, tables: list[_Tables], errors: Floats
    ) -> ColumnEncoding:
        lookups = list(encoding.lookups)
        for table in tables:
            if features := self._features(table, errors):
                lookups.append(self._lookup(table, features))
        if column.levels and lookups:
            lookups = [replace(lookups[0], is_telling=self._is_telling(column, errors))]
        return replace(encoding, lookups=lookups)

    def _features(self, tables: _Tables, errors: Floats) -> dict[str, NDArray]:
        """Return tables of the shape of ``tables.means``, by name."""
        part, _, codes = tables.factor
        # A choice made on all rows would let the future into the past.
        may_choose = not self.folds.have_an_order
        own = tables.effects[self.folds.of_row, codes]
        helps = may_choose and self._is_clear((own * (own + 2 * errors)).sum(axis=1))
        if part != LEVEL:
            return {f"{part}_effect": tables.effects} if helps and part in _EXTRAS else {}
        features = {"mean": tables.means}
        is_thin = tables.sizes[-1, codes] < THICK
        if helps and is_thin.any():
            features["effect"] = tables.effects
        if self.folds.are_random and is_thin.mean() > 0.5:
            counts = np.bincount(codes, self.weights > 0, tables.sizes.shape[1])
            sizes = np.log1p(counts[codes])
            sizes -= np.average(sizes, weights=self.weights)
            if any(self._is_clear(sign * sizes * e) for e in errors.T for sign in (1, -1)):
                # A training row does not count itself, as a new row is not counted.
                by_fold = [np.maximum(counts - 1, 0)] * len(self.folds.sources)
                features["count"] = np.array([*by_fold, counts])[..., None]
        return features

    def _is_clear(self, gains: Floats) -> bool:
        """Tell whether the rows' mean gain is clearly above 0."""
        shares = self.weights / self.weights.sum()
        mean = shares @ gains
        return bool(mean > _STANDARD_ERRORS_TO_EARN * np.linalg.norm(shares * (gains - mean)))

    def _lookup(self, tables: _Tables, features: dict[str, NDArray]) -> Lookup:
        part, levels, codes = tables.factor
        names = []
        blocks = []
        for name, block in features.items():
            blocks.append(self._main_directions(block, tables.sizes[-1]))
            names += _names(name, blocks[-1])
        table = np.concatenate(blocks, axis=2, dtype=np.float32)
        if self.folds.are_random and part in (LEVEL, PAIR):
            is_thick = tables.sizes[-1] >= _least_thick(len(codes))
            table[:, is_thick] = table[-1, is_thick]
        is_unseen = tables.sizes[self.folds.of_row, codes] == 0
        share_unseen = float(np.average(is_unseen, weights=self.weights))
        return Lookup(part, levels, names, table[-1].copy(), table[:-1], share_unseen)

    def _main_directions(self, tables: NDArray, sizes: NDArray) -> NDArray:
        """Mix many classes into the few directions in which the last table's levels differ."""
        if not self.are_classes or tables.shape[2] == 1 or self.folds.have_an_order:
            return tables
        return tables @ main_directions(tables[-1].astype(np.float64), sizes)

    def _is_telling(self, column: Column, errors: Floats) -> bool:
        assert column.levels is not None
        texts, codes = column.levels
        is_counted = self.weights > 0
        weights = self.weights[is_counted] / self.weights[is_counted].mean()
        category = Category(codes[is_counted], len(texts), weights)
        targets = self._additive_targets[is_counted]
        between = category.sizes @ np.square(category.shrunk_means(targets))
        return bool((between > _TELLING * weights @ np.square(errors[is_counted])).any())


def _least_thick(n_rows: float) -> float:
    """Return the rows from which a level gets its plain value in training too."""
    return min(max(n_rows / _FEW_LEVELS, _FEWEST_OF_A_LARGE_LEVEL), THICK)


def _names(name: str, table: NDArray) -> list[str]:
    width = table.shape[-1]
    return [name] if width == 1 else [f"{name}_{number}" for number in range(width)]


def _numbers(plan: ColumnPlan, column: Column) -> list[NDArray]:
    """Return the features that need no target."""
    own = plan.encoding
    indicators = [lookup.table[own.places(lookup, column), 0] for lookup in own.lookups]
    return own.numbers(column) + indicators
