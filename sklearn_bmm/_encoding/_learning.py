"""Learn a table for each factor on every fold, and keep those that earn their place.

A level's *mean* is its mean target. Its *effect* is its term in an additive model of all columns,
which tells a good school from a school with good pupils. Both are shrunk towards 0.

A training row of a rare level gets the values that other folds gave. Those of a frequent level all
get the same value, so that a tree can single the level out. That value holds their own targets, so
a row is *held out* with its target replaced by the additive model's prediction of it. That takes
two tables of features. Where there can be only one, every level is treated as a rare one.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._folds import N_FOLDS, FoldPlan, fold_of_each_row
from .._utils import Floats
from ._calendar import SPECIAL_DAYS
from ._effects import FREQUENT, Category, backfit, spline_terms, telling_pairs
from ._encoding import LEVEL, PAIR, ColumnEncoding, Lookup, PairEncoding, pair_keys
from ._planning import ColumnPlan, Factor
from ._reading import TEXT, Column
from ._targets import main_directions, with_logs_of_skewed
from ._words import Words

# With fewer, each level has fewer rows to learn from. With many more, a mean is so clearly lower
# where the row's own target is higher that deep trees read the target off it. Where frequent
# levels are cross-fitted too, that starts sooner, and five folds are taken.
_N_FOLDS = 10
# By which a mean must lower the error. Trees overrate a mean of noise, which holds their targets.
_STANDARD_ERRORS_FOR_A_MEAN = 1.0
# The same for any further feature, of which a wide table would gather many by chance.
_STANDARD_ERRORS_FOR_MORE = 2.0
# A text has several tries, and the products of its rows are not independent.
_STANDARD_ERRORS_FOR_TEXT = 3.0
# With levels that differ by this share of the errors' variance, a 90% interval covers 87% of the
# rows of new levels. The forest's errors are smaller than the additive model's, so it covers less.
_TELLING = 0.2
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


class LevelLearner:
    """``targets`` has shape (n_rows, n_outputs). If they ``are_classes``, they may be mixed."""

    def __init__(
        self,
        targets: Floats,
        weights: Floats,
        folds: FoldPlan,
        are_classes: bool,
        seed: int,
        has_two_tables: bool,
    ) -> None:
        self.targets = targets
        self.weights = weights / weights[weights > 0].mean()
        self.folds = folds
        self.are_classes = are_classes
        self.has_two_tables = has_two_tables
        self.splits = folds.splits_to_cross_fit(_N_FOLDS if has_two_tables else N_FOLDS, seed)
        self.fold_of_row = fold_of_each_row(self.splits, len(weights))
        self._comparison = folds.comparison(np.arange(len(weights)), self.weights)
        # The rows that are held out together: a group, a fold of cv, or a row alone.
        alone = np.arange(len(weights)) if folds.cv is None else self.fold_of_row
        self.units = (alone if folds.groups is None else folds.groups).astype(np.intp)
        self.additive_targets = targets  # on the scale on which effects add up
        if not (are_classes or folds.is_ordered):
            self.additive_targets = with_logs_of_skewed(targets, weights > 0)

    @property
    def _inputs_recur(self) -> bool:
        """Whether most new rows may repeat a training row, and must then get its very features."""
        return self.folds.share_unseen <= 0.5

    def encodings(self, plans: list[ColumnPlan]) -> tuple[list[ColumnEncoding], list[PairEncoding]]:
        """Complete each column's plan, and add the pairs of columns that help."""
        tables = [list(map(self._empty, plan.factors)) for plan in plans]
        if not any(
            plan.factors or plan.has_words or plan.encoding.has_categories for plan in plans
        ):
            return [plan.encoding for plan in plans], []
        terms = spline_terms([n for plan in plans for n in _numbers(plan)], len(self.weights))
        errors = self._fill([one for some in tables for one in some], terms)
        earned = self._earning_a_mean([one for some in tables for one in some])
        pairs, least_errors = self._pairs(plans, terms, errors)
        paired = {id(one) for pair in pairs for i in (pair.first, pair.second) for one in tables[i]}
        encodings = []
        for plan, own in zip(plans, tables, strict=True):
            # A number or a rank needs its levels only if they say more than it does.
            is_optional = plan.encoding.format is not None and plan.encoding.kind == TEXT
            lookups = plan.encoding.lookups + [
                self._lookup(table, features, least_errors)
                for table in own
                if not is_optional or self._effect_helps(table, errors) or id(table) in paired
                if (features := self._features(table, errors, id(table) in earned))
                if features.get("code", np.ones(1)).any() or id(table) in paired
            ]
            encoding = replace(plan.encoding, lookups=lookups, words=self._words(plan, errors))
            if encoding.has_categories:
                lookups[0] = replace(lookups[0], is_telling=self._is_telling(plan.column, errors))
            encodings.append(encoding)
        return encodings, pairs

    def _words(self, plan: ColumnPlan, errors: Floats) -> Words | None:
        """Keep a text's features if they predict what the additive model of all else misses."""
        if not plan.has_words or self.folds.is_ordered or self._inputs_recur:
            return None
        targets = self.additive_targets - np.average(
            self.additive_targets, axis=0, weights=self.weights
        )
        words = Words.fit(plan.column, targets, self.weights, self.splits)
        features = words.at(plan.column, self.fold_of_row)
        features[:, 0] = np.log1p(features[:, 0])
        features -= np.average(features, axis=0, weights=self.weights)
        by_length = (sign * features[:, 0] * own for own in errors.T for sign in (1, -1))
        margin = _STANDARD_ERRORS_FOR_TEXT
        gains = (features[:, 1:] * errors).sum(axis=1), *by_length
        return words if any(self._is_clear(own, margin) for own in gains) else None

    def _empty(self, factor: Factor) -> _Tables:
        shape = len(self.splits) + 1, len(factor.levels) + 1, self.targets.shape[1]
        means, effects = np.zeros((2, *shape), dtype=np.float32)
        return _Tables(factor, means, effects, np.zeros(shape[:2], dtype=np.float32))

    def _pairs(
        self, plans: list[ColumnPlan], terms: NDArray, errors: Floats
    ) -> tuple[list[PairEncoding], Floats]:
        """Add the likely pairs to the additive model. Return those that help, and its errors."""
        if self.folds.is_ordered or self._inputs_recur:
            return [], errors
        places, n_places = {}, {}
        for i, (column, own, factors, _, may_pair) in enumerate(plans):
            if own.has_categories and may_pair:
                places[i], n_places[i] = (
                    own.places(own.lookups[0], column),
                    len(own.lookups[0].table),
                )
            elif factors and factors[0].part == LEVEL:
                places[i], n_places[i] = factors[0].codes, len(factors[0].levels) + 1
        is_counted = self.weights > 0
        tables = {}
        for first, second in telling_pairs(
            {i: own[is_counted] for i, own in places.items()}, errors[is_counted]
        ):
            keys = pair_keys(places[first], places[second], n_places[second])
            factor = Factor(PAIR, *np.unique(keys, return_inverse=True))
            tables[first, second, n_places[second]] = self._empty(factor)
        if tables:
            others = [self._empty(factor) for plan in plans for factor in plan.factors]
            errors = self._fill([*others, *tables.values()], terms)
        pairs = [
            PairEncoding(*pair, self._lookup(table, features, errors))
            for pair, table in tables.items()
            if (features := self._features(table, errors))
        ]
        return pairs, errors

    def _fill(self, tables: list[_Tables], terms: NDArray) -> Floats:
        """Write into the tables, and return the additive model's cross-fitted errors."""
        # Coarse factors come first, so that fine ones get only what those leave.
        tables = sorted(tables, key=lambda t: (t.factor.part in _EXTRAS, len(t.factor.levels)))
        codes = [table.factor.codes for table in tables]
        errors = np.zeros(self.targets.shape)
        everything = np.arange(len(errors))
        for fold, (train, test) in enumerate([*self.splits, (everything, everything[:0])]):
            rows = train[self.weights[train] > 0]
            if not len(rows):  # as for the first rows of a time series
                continue
            weights = self.weights[rows] / self.weights[rows].mean()
            categories = [Category(t.factor.codes[rows], t.sizes.shape[1], weights) for t in tables]
            by_table, all_errors = backfit(
                terms, codes, categories, self.additive_targets, rows, weights
            )
            for table, category, effects in zip(tables, categories, by_table, strict=True):
                table.effects[fold] = effects
                table.sizes[fold] = category.sizes
                if table.factor.part == LEVEL:
                    table.means[fold] = category.shrunk_means(self.targets[rows])
            errors[test] = all_errors[test]
        return errors

    def _means(self, tables: _Tables) -> NDArray:
        """Where every level is cross-fitted, little shrinkage keeps the folds on one scale."""
        if self.has_two_tables or self._inputs_recur:
            return tables.means
        means = np.zeros_like(tables.means)
        trains = [train for train, _ in self.splits] + [np.arange(len(self.weights))]
        for fold, train in enumerate(trains):
            if len(rows := train[self.weights[train] > 0]):
                weights = self.weights[rows] / self.weights[rows].mean()
                category = Category(
                    tables.factor.codes[rows], means.shape[1], weights, most_shrinkage=1
                )
                means[fold] = category.shrunk_means(self.targets[rows])
        return means

    def _earning_a_mean(self, tables: list[_Tables]) -> set[int]:
        """Return the identities of those whose means predict the targets of other folds.

        The doubtful ones are judged together. Picking the luckiest would flatter held-out rows.
        """
        centred = self.targets - np.average(self.targets, axis=0, weights=self.weights)
        earned, doubtful = set(), set()
        joint_gains = np.zeros(len(centred))
        for table in (table for table in tables if table.factor.part == LEVEL):
            codes = table.factor.codes
            own = table.means[self.fold_of_row, codes]
            gains = (own * (2 * centred - own)).sum(axis=1)
            left_out = table.means[-1, codes] + self._own_shifts(table, self.targets, centred)
            if (self.weights @ (left_out * centred)).sum() <= 0:  # its levels differ by chance
                continue
            if self._is_clear(gains):
                earned.add(id(table))
            else:
                doubtful.add(id(table))
                joint_gains += gains
        return (
            earned | doubtful
            if self._is_clear(joint_gains, _STANDARD_ERRORS_FOR_A_MEAN)
            else earned
        )

    def _features(
        self, tables: _Tables, errors: Floats, is_earned: bool = False
    ) -> dict[str, NDArray]:
        """Return tables of the shape of ``tables.means``, by name."""
        part, _, codes = tables.factor
        if self.folds.is_ordered:  # a choice made on all rows would let the future into the past
            return {"mean": tables.means} if part == LEVEL else {}
        helps = self._effect_helps(tables, errors)
        if part != LEVEL:
            return {f"{part}_effect": tables.effects} if helps and part in _EXTRAS else {}

        is_rare = tables.sizes[-1, codes] < FREQUENT
        if not (is_earned or helps) or (
            self._inputs_recur and self._is_frequent(tables)[codes].mean() < 0.5
        ):
            return {
                "code": np.broadcast_to(self._codes(tables)[:, None], tables.means[..., :1].shape)
            }

        features = {"mean": self._means(tables)} if is_earned else {}
        if helps and (is_rare.any() or not is_earned):
            features["effect"] = tables.effects
        if is_rare.mean() > 0.5 and self._count_helps(tables, errors):
            counts = np.bincount(codes, self.weights > 0, tables.sizes.shape[1])
            # A training row does not count itself, as a new row is not counted.
            by_fold = [np.maximum(counts - 1, 0)] * len(self.splits)
            features["count"] = np.array([*by_fold, counts])[..., None]
        return features

    def _count_helps(self, tables: _Tables, errors: Floats) -> bool:
        """Rare levels' means are shrunk alike, though those with more rows may have higher ones."""
        if self.folds.splits is not None or self.folds.groups is not None:
            return False
        codes = tables.factor.codes
        sizes = np.log1p(np.bincount(codes, self.weights > 0)[codes])
        sizes -= np.average(sizes, weights=self.weights)
        return any(self._is_clear(sign * sizes * e) for e in errors.T for sign in (1, -1))

    def _effect_helps(self, tables: _Tables, errors: Floats) -> bool:
        own = tables.effects[self.fold_of_row, tables.factor.codes]
        return not self._inputs_recur and self._is_clear((own * (own + 2 * errors)).sum(axis=1))

    def _is_clear(self, gains: Floats, margin: float = _STANDARD_ERRORS_FOR_MORE) -> bool:
        return self._comparison.is_clear(gains, margin)

    def _cells(self, factor: Factor) -> tuple[NDArray, NDArray]:
        """Group the rows by unit and level. Return each cell's level, and each row's cell."""
        n_levels = len(factor.levels)
        if self.folds.cv is None and self.folds.groups is None:
            return factor.codes, self.units
        keys, cells = np.unique(self.units * n_levels + factor.codes, return_inverse=True)
        return keys % n_levels, cells

    def _n_units(self, tables: _Tables) -> NDArray:
        levels, cells = self._cells(tables.factor)
        return np.bincount(levels, np.bincount(cells, self.weights) > 0, tables.sizes.shape[1])

    def _codes(self, tables: _Tables) -> NDArray:
        """Rank the levels by how common they are, which knows no target. An unseen one has 0."""
        n_units = self._n_units(tables)
        ranks = np.argsort(np.argsort(n_units, kind="stable")) + 1
        # A level of one unit is unseen when that is held out.
        return np.where(n_units > (0 if self._inputs_recur else 1), ranks, 0)

    def _is_frequent(self, tables: _Tables) -> NDArray:
        """Mark the levels that keep many rows when any unit is held out."""
        sizes = tables.sizes[-1]
        if self._inputs_recur:
            return self._n_units(tables) >= FREQUENT
        levels, cells = self._cells(tables.factor)
        largest = np.zeros(len(sizes))
        np.maximum.at(largest, levels, np.bincount(cells, self.weights))
        return sizes - largest + 1 >= FREQUENT

    def _lookup(self, tables: _Tables, features: dict[str, NDArray], errors: Floats) -> Lookup:
        part, levels, codes = tables.factor
        is_shared = (self._is_frequent(tables) & self.has_two_tables) | self._inputs_recur
        is_shared &= part in (LEVEL, PAIR) and not self.folds.is_ordered
        names, blocks, shifts = [], [], []
        for name, block in features.items():
            shift = np.zeros((len(codes), block.shape[2]))
            if name not in ("code", "count") and is_shared.any():
                averaged, missed = self.targets, self._errors_of_targets(errors)
                if name != "mean":
                    averaged, missed = errors + tables.effects[self.fold_of_row, codes], errors
                shift = self._own_shifts(tables, averaged, missed) * is_shared[codes, None]
            if self.are_classes and block.shape[2] > 1 and not self.folds.is_ordered:
                directions = main_directions(block[-1].astype(np.float64), tables.sizes[-1])
                block, shift = block @ directions, shift @ directions
            names += _names(name, block)
            blocks.append(block)
            shifts.append(shift)
        table = np.concatenate(blocks, axis=2, dtype=np.float32)
        table[:, is_shared] = table[-1, is_shared]
        is_unseen = tables.sizes[self.fold_of_row, codes] == 0
        share_unseen = float(np.average(is_unseen, weights=self.weights))
        lookup = Lookup(part, levels, names, table[-1].copy(), table[:-1], share_unseen)
        own_shifts = np.concatenate(shifts, axis=1, dtype=np.float32)
        if not own_shifts.any():
            return lookup
        own_places = codes.astype(np.min_scalar_type(len(levels)))
        return replace(lookup, own_places=own_places, own_shifts=own_shifts)

    def _errors_of_targets(self, errors: Floats) -> Floats:
        """Bring the additive model's errors back from the log scale, where they are on it."""
        is_logged = (self.additive_targets != self.targets).any(axis=0)
        logs = np.where(is_logged, errors * np.sign(self.targets), 0)
        return np.where(is_logged, -self.targets * np.expm1(-logs), errors)

    def _own_shifts(self, tables: _Tables, averaged: Floats, errors: Floats) -> Floats:
        """Return how a level's shrunk mean of ``averaged`` moves if a unit loses its ``errors``."""
        codes = tables.factor.codes
        rows = self.weights > 0
        category = Category(codes[rows], tables.sizes.shape[1], self.weights[rows])
        cells = self._cells(tables.factor)[1]
        sums = np.column_stack([np.bincount(cells, self.weights * own) for own in errors.T])
        return -sums[cells] * category.leverages(averaged[rows])[codes]

    def _is_telling(self, column: Column, errors: Floats) -> bool:
        assert column.levels is not None
        texts, codes = column.levels
        rows = self.weights > 0
        category = Category(codes[rows], len(texts), self.weights[rows])
        between = category.sizes @ np.square(category.shrunk_means(self.additive_targets[rows]))
        return bool((between > _TELLING * self.weights @ np.square(errors)).any())


def _names(name: str, table: NDArray) -> list[str]:
    width = table.shape[-1]
    return [name] if width == 1 else [f"{name}_{number}" for number in range(width)]


def _numbers(plan: ColumnPlan) -> list[NDArray]:
    """Return the features that need no target."""
    column, own, *_ = plan
    indicators = [lookup.table[own.places(lookup, column), 0] for lookup in own.lookups]
    return own.numbers(column) + indicators
