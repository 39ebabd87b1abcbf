"""The public transformer."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import rankdata
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._folds import Classification, FoldPlan, Regression, TrainingSet
from .._storage import StoresRecords, as_state
from .._utils import (
    FORMAT_VERSION,
    Archive,
    Floats,
    RandomStateLike,
    check_labels,
    check_target,
    columns_in_fit,
    from_records,
    is_integer,
    to_seed,
    warn,
)
from ._encoding import CONSTANT
from ._learning import LevelLearner
from ._planning import as_one_number, planned
from ._table import FROM_DTYPE, TableEncoding, as_codes, named_categories, named_columns
from ._targets import (
    BINARY,
    CONTINUOUS,
    checked_weights,
    classes_to_average,
    numbers_to_average,
    target_type_of,
)


class TableEncoder(TransformerMixin, StoresRecords):
    """Turn a table with text, ids, dates and missing values into numbers for a forest.

    Numbers pass through, and durations become seconds. Two levels become 0 and 1. More become the
    level's mean target, shrunk and measured from the overall mean, and where they help, its count
    and its effect beside the other columns. A column whose means predict nothing gets a code in
    their place, and an ordered one gives its rank. Up to three pairs of columns that say more
    together get a feature of their own. A date becomes days, weekday, day of the year and hour, and
    where they help, the effects of special days. Free text gives a prediction from its words, if
    that helps.

    Dates, times and numbers may be written as text, such as "31/12/2020", "08:30" or "$1,050".
    ``fit`` settles each column's format, and warns where it is in doubt. Later, columns are found
    by name, and a level also in another case or type. Many unseen or unreadable cells warn.

    A missing text is a level, and an unseen level counts as average. A missing number or date
    gives NaN. The encoding may improve between releases, while a stored encoder stays as it is.

    Parameters
    ----------
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        Which columns are ids, whatever they spell: a mask, positions or names. So are those of a
        categorical dtype, and whole numbers in text may be. With None, those are only numbers.
    target_type : {"auto", "continuous", "binary", "multiclass"}, default="auto"
        With "auto", text and up to 20 different whole numbers are classes.
    cv : int, splitter or list of splits, default=None
        A training row's encoding is learned from the training rows of the first split that tests
        it. None takes 10 shuffled folds, which keep ``groups`` and duplicates of a row together.
    random_state : int, RandomState, Generator or None, default=None
        Seeds those folds.

    Attributes
    ----------
    column_kinds_ : dict
        From each column to "number", "category", "ordered", "date", "duration" (also a time of
        day), "text" or "unused".
    left_out_ : list
        The names, or the positions, of the unused columns: unique ids, text whose words predict
        nothing, and columns that are empty or hold one text.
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

    _stored_kind = "encoder"
    _is_compact = False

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
        """Learn the encoding, and encode each row's categories from the targets of other folds.

        So it differs from ``fit(X, y).transform(X)``, as with scikit-learn's ``TargetEncoder``.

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
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
        folds: FoldPlan | None = None,
        signs: NDArray | None = None,
    ) -> tuple[TrainingSet, FoldPlan]:
        owner = type(self).__name__
        X = from_records(X)
        pairs = named_columns(X, owner)
        is_named = named_categories(self.categorical_features, [name for name, _ in pairs])
        attributes = columns_in_fit(X, len(pairs))
        target_type = target_type_of(y, self.target_type)
        data = _checked_data(y, sample_weight, groups, target_type, len(pairs[0][1]), owner)
        is_counted = data.weights > 0

        first = (
            data.columns[:, 0] if data.classes is None else np.searchsorted(data.classes, data.y)
        )
        ranks = np.where(is_counted, rankdata(first), np.nan)
        trusts_types = self.categorical_features is not None
        plans = [
            planned(name, cells, named, trusts_types, ranks)
            for (name, cells), named in zip(pairs, is_named.tolist(), strict=True)
        ]
        if signs is not None:
            plans = [as_one_number(p) if sign else p for p, sign in zip(plans, signs, strict=True)]
        columns = [plan.column for plan in plans]
        kept = [
            plan.column
            for plan in plans
            if plan.encoding.suffixes or plan.factors or plan.has_words
        ]
        are_classes = target_type != CONTINUOUS
        task = Classification() if are_classes else Regression()
        keys = as_codes(kept or columns)
        has_two_tables = folds is not None  # a Pipeline can hand only one to its next step
        folds = folds.comparing(keys) if folds else FoldPlan(task, replace(data, X=keys), self.cv)
        if are_classes:
            targets = classes_to_average(data.y, keeps_all_directions=folds.is_ordered)
        else:
            targets = numbers_to_average(data.columns, is_counted)
        learner = LevelLearner(
            targets, data.weights, folds, are_classes, to_seed(self.random_state), has_two_tables
        )
        encodings, of_pairs = learner.encodings(plans)
        left_out = [own.name for own in encodings if not own.suffixes]
        if len(left_out) == len(plans):  # the model after it still needs a column
            encodings[0] = replace(encodings[0], parts=[CONSTANT])
        encoding = TableEncoding(encodings, of_pairs, learner.fold_of_row)
        features, held_out = (
            replace(encoding, is_for_training_rows=True, are_held_out=flag).features(columns)
            for flag in (False, True)
        )

        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes)
        self.left_out_ = left_out
        self.target_type_ = target_type
        self.format_version_ = FORMAT_VERSION
        self._encoding = encoding
        self._is_compact = False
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
        columns = encoding.read(X, self)
        for message in encoding.surprises(columns):
            warn(message)
        return encoding.features(columns)

    @property
    def column_kinds_(self) -> dict[Any, str]:
        """How each column was read, by its name or else its position."""
        return {own.name: own.public_kind for own in encoding_of(self).columns}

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

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not self._is_compact:
            return super().__reduce_ex__(protocol)
        options = self.get_params() | {"random_state": None}
        archive = Archive.of(as_state(options | portable_state(self)))
        state = {"archive": list(archive), "format_version_": FORMAT_VERSION}
        output = {
            name: value for name, value in vars(self).items() if name.endswith("_output_config")
        }
        return type(self), (), state | output

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "archive" in state:
            archive = Archive(*state.pop("archive"))
            archive.check()
            state = archive.value() | state | {"_is_compact": True}
        super().__setstate__(state)
        if "feature_names_in_" in state:
            self.feature_names_in_ = np.array(state["feature_names_in_"], dtype=object)


def encode_training_set(
    encoder: TableEncoder, data: TrainingSet, folds: FoldPlan, signs: NDArray | None = None
) -> tuple[TrainingSet, FoldPlan]:
    """Fit the encoder, and return the training set and the plan for a model behind it.

    A column with a sign in ``signs`` rises or falls with its first feature, and moves no other.
    """
    return encoder._encode(data.X, data.y, data.sample_weight, data.groups, folds, signs)


def encoding_of(encoder: TableEncoder) -> TableEncoding:
    """Return what a fitted encoder has learned."""
    check_is_fitted(encoder)
    return encoder._encoding


def for_training_rows(encoder: TableEncoder, are_held_out: bool) -> TableEncoder:
    """Return a copy for the training rows, in their order: as ``fit_transform``, or held out."""
    encoding = replace(encoding_of(encoder), is_for_training_rows=True, are_held_out=are_held_out)
    return _with_encoding(encoder, encoding)


def for_new_rows(encoder: TableEncoder) -> TableEncoder:
    """Return a copy that has forgotten its folds, and that is pickled without NumPy's names."""
    small = _with_encoding(encoder, encoding_of(encoder).for_new_rows())
    small._is_compact = True
    return small.set_params(cv=None)


def is_compact(encoder: TableEncoder) -> bool:
    """Tell whether it comes from ``for_new_rows``."""
    return encoder._is_compact


def portable_state(encoder: TableEncoder) -> dict[str, Any]:
    """Return the fitted attributes for an archive, in which a column is named by text or number."""
    encoding = encoding_of(encoder)
    columns = [replace(own, name=_plain_name(own.name)) for own in encoding.columns]
    return {name: value for name, value in vars(encoder).items() if name.endswith("_")} | {
        "left_out_": list(map(_plain_name, encoder.left_out_)),
        "_encoding": replace(encoding, columns=columns),
    }


def _plain_name(name: Any) -> int | str:
    """Other names, such as dates, are matched by position, and serve only in messages."""
    return int(name) if is_integer(name) else str(name)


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
