"""The public transformer."""

import re
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._held_out import FoldPlan
from .._tasks import Classification, Regression, TrainingSet
from .._utils import (
    FORMAT_VERSION,
    MISSING_TEXT,
    Floats,
    RandomStateLike,
    check_format,
    check_labels,
    check_target,
    columns_in_fit,
    to_seed,
    warn,
)
from ._encoding import CONSTANT
from ._learning import Learner
from ._planning import ColumnPlan, planned
from ._reading import Column
from ._table import FROM_DTYPE, TableEncoding, as_codes, named_categories, training_columns
from ._targets import (
    BINARY,
    CONTINUOUS,
    checked_weights,
    classes_to_average,
    numbers_to_average,
    target_type_of,
)

_LOOKS_LIKE_A_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4}").match


class TableEncoder(TransformerMixin, BaseEstimator):
    """Turn a table with text, ids, dates and missing values into numbers for a forest.

    Numbers pass through, and durations become seconds. Two levels become 0 and 1. More become the
    level's mean target, shrunk and measured from the overall mean, and where it helps, its effect
    beside the other columns. A date becomes days, weekday, day of the year and hour,
    and where they help, the effects of special days. A column whose means predict nothing gets a
    code in their place. Text that reads as numbers also gives those.
    Up to three pairs of text columns that say more together get a feature of their own.

    A missing text is a level, and an unseen level counts as average. A missing number or date
    gives NaN. The encoding may improve between releases, while a stored encoder stays as it is.

    Parameters
    ----------
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        Which columns of numbers are ids: a mask, positions or names, or those of a categorical
        dtype. Text is a category too, but with None, text that is all numbers is only numbers.
    target_type : {"auto", "continuous", "binary", "multiclass"}, default="auto"
        With "auto", text and up to 20 different whole numbers are classes.
    cv : int, splitter or list of splits, default=None
        A training row's encoding is learned from the training rows of the first split that tests
        it. None takes 10 shuffled folds, which keep ``groups`` and duplicates of a row together.
    random_state : int, RandomState, Generator or None, default=None
        Seeds those folds.

    Attributes
    ----------
    left_out_ : list
        The names, or the positions, of the columns that give no feature: free text, unique ids and
        text with one value.
    target_type_ : str
        The type that the target was taken for.
    n_features_in_, feature_names_in_, format_version_
        As in :class:`BMMRandomForest`.

    Examples
    --------
    >>> from sklearn_bmm import TableEncoder
    >>> X = [["abc"[i % 3], f"order {i}", i / 2] for i in range(150)]
    >>> y = [10.5 * (i % 3) for i in range(150)]
    >>> encoder = TableEncoder(random_state=0).fit(X, y)
    >>> encoder.left_out_, encoder.get_feature_names_out().tolist()
    ([1], ['x0_mean', 'x2'])
    >>> encoder.transform([["c", "order 151", 4.0], ["new", None, 5.0]]).tolist()
    [[10.5, 4.0], [0.0, 5.0]]
    """

    # False, or a search with a group splitter would ask whether groups is meant for us too.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(
        self,
        *,
        categorical_features: Any = FROM_DTYPE,
        target_type: str = "auto",
        cv: Any = None,
        random_state: RandomStateLike = None,
    ) -> None:
        self.categorical_features = categorical_features
        self.target_type = target_type
        self.cv = cv
        self.random_state = random_state

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, *, groups: ArrayLike | None = None
    ) -> "TableEncoder":
        """Learn the encoding. For the training rows' own features, use ``fit_transform``.

        Parameters
        ----------
        X, y, sample_weight, groups
            As for ``fit_transform``.

        Returns
        -------
        self
            The fitted encoder.
        """
        self._encode(X, y, sample_weight, groups)
        return self

    def fit_transform(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, *, groups: ArrayLike | None = None
    ) -> Floats:
        """Learn the encoding, and encode rare categories from the targets of other folds.

        So it differs from ``fit(X, y).transform(X)``. The rows of a frequent category share its
        mean, which holds a small part of their own targets. In a Pipeline, that makes a forest's
        ``oob_score_``, ``oob_prediction_``, ``oob_decision_function_``, ``alpha_path_`` and
        intervals too hopeful. Those of the boosted estimators are not, and neither are
        ``oob_permutation_importance`` and a cross-validation of the whole Pipeline.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The table.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Numbers, or one column of labels.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the rows.
        groups : array-like of shape (n_samples,), default=None
            Rows of one group are held out together.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
            The features.
        """
        return self._encode(X, y, sample_weight, groups)[0].X

    def _encode(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, folds: FoldPlan | None = None
    ) -> tuple[TrainingSet, FoldPlan]:
        owner = type(self).__name__
        columns = training_columns(X, self.categorical_features, owner)
        attributes = columns_in_fit(X, len(columns))
        target_type = target_type_of(y, self.target_type)
        data = _checked_data(y, sample_weight, groups, target_type, len(columns[0]), owner)
        is_counted = data.weights > 0
        is_named = named_categories(self.categorical_features, [c.name for c in columns])
        plans = [planned(c, is_counted, named) for c, named in zip(columns, is_named, strict=True)]
        left_out = [
            i for i, plan in enumerate(plans) if not (plan.encoding.suffixes or plan.factors)
        ]
        for i in left_out:
            _warn_of_dates_in_text(columns[i])
        if len(left_out) == len(plans):  # the model after it still needs a column
            plans[0] = ColumnPlan(replace(plans[0].encoding, parts=[CONSTANT]), [])
        kept = [column for i, column in enumerate(columns) if i not in left_out]
        are_classes = target_type != CONTINUOUS
        task = Classification() if are_classes else Regression()
        keys = as_codes(kept or columns)
        folds = folds.comparing(keys) if folds else FoldPlan(task, replace(data, X=keys), self.cv)
        if are_classes:
            targets = classes_to_average(data.y, keeps_all_directions=folds.is_ordered)
        else:
            targets = numbers_to_average(data.columns, is_counted)
        learner = Learner(targets, data.weights, folds, are_classes, to_seed(self.random_state))
        encoding = TableEncoding(*learner.encodings(columns, plans), learner.fold_of_row)
        features, held_out = (
            replace(encoding, is_for_training_rows=True, are_held_out=flag).features(columns)
            for flag in (False, True)
        )

        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes)
        self.left_out_ = [columns[i].name for i in left_out]
        self.target_type_ = target_type
        self.format_version_ = FORMAT_VERSION
        self._encoding = encoding
        return replace(
            data, X=features, sample_weight=sample_weight, held_out_features=held_out
        ), folds

    def transform(self, X: Any) -> Floats:
        """Encode new rows.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            A table with the columns of ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
            The features.
        """
        encoding = encoding_of(self)
        return encoding.features(encoding.read(X, self))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray:
        """Name each feature after its column, as in "city_mean" or "sold_weekday".

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the columns, if ``fit`` got none.

        Returns
        -------
        ndarray of str objects
            The names, all different.
        """
        encoding = encoding_of(self)
        given = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        parts = [(given[i], end) for i, own in enumerate(encoding.columns) for end in own.suffixes]
        for pair in encoding.pairs:
            parts += [(given[pair.first], f"_{given[pair.second]}_{n}") for n in pair.lookup.names]
        taken = set(given)
        names = []
        for own, suffix in parts:
            name = f"{own}{suffix}"
            while suffix and name in taken:
                name += "_"
            taken.add(name)
            names.append(name)
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_encoding" in state:
            state["_encoding"] = state["_encoding"].as_state()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version_", FORMAT_VERSION), type(self).__name__)
        if "_encoding" in state:
            state = state | {"_encoding": TableEncoding.from_state(state["_encoding"])}
        super().__setstate__(state)


def encode_training_set(
    encoder: TableEncoder, data: TrainingSet, folds: FoldPlan
) -> tuple[TrainingSet, FoldPlan]:
    """Fit the encoder, and return the training set and the plan for a model behind it."""
    return encoder._encode(data.X, data.y, data.sample_weight, data.groups, folds)


def encoding_of(encoder: TableEncoder) -> TableEncoding:
    """Return what a fitted encoder has learned."""
    check_is_fitted(encoder)
    return encoder._encoding


def for_training_rows(encoder: TableEncoder, are_held_out: bool) -> TableEncoder:
    """Return a copy for the training rows, in their order: as ``fit_transform``, or held out."""
    encoding = replace(encoding_of(encoder), is_for_training_rows=True, are_held_out=are_held_out)
    return _with_encoding(encoder, encoding)


def for_new_rows(encoder: TableEncoder) -> TableEncoder:
    """Return a copy that has forgotten its folds."""
    return _with_encoding(encoder, encoding_of(encoder).for_new_rows()).set_params(cv=None)


def _with_encoding(encoder: TableEncoder, encoding: TableEncoding) -> TableEncoder:
    other = object.__new__(type(encoder))
    other.__dict__.update(vars(encoder), _encoding=encoding)
    return other


def _checked_data(
    y: Any, sample_weight: Any, groups: Any, target_type: str, n_rows: int, owner: str
) -> TrainingSet:
    """Return the training set, as yet without X."""
    y = check_target(y, owner) if target_type == CONTINUOUS else check_labels(y, owner)
    if len(y) != n_rows:
        raise ValueError(f"y must have an entry for each of {n_rows} rows of X; got {len(y)}.")
    classes = None if target_type == CONTINUOUS else np.unique(y)
    if classes is not None and target_type == BINARY and len(classes) > 2:
        raise ValueError(
            f"target_type must be 'multiclass' or 'auto' for {len(classes)} classes; got 'binary'."
        )
    return TrainingSet(None, y, checked_weights(sample_weight, n_rows), {}, groups, classes)


def _warn_of_dates_in_text(column: Column) -> None:
    texts = [text for text in column.levels.texts if text != MISSING_TEXT] if column.levels else []
    if len(texts) > 1 and all(map(_LOOKS_LIKE_A_DATE, texts)):
        warn(
            f"The column {column.name!r} of X is left out, since nearly all its texts differ. They "
            f"look like dates, such as {texts[0]!r}: convert the column to dates to use it."
        )
