"""Parameter checks, input conversion, batches and joblib."""

from ._arrays import Floats, Reducer, as_floats, binary_unit, groups_by_count
from ._axes import Axis, Samples, finite_vector
from ._compiled import compiled_kernels, kernel
from ._explanations import explaining_bagged_frames, naming_bad_columns
from ._parallel import batches, run_tasks, shares
from ._parameters import (
    MAX_DRAWS,
    METHODS,
    NAN_POLICIES,
    RandomStateLike,
    check_alpha,
    check_choice,
    check_flag,
    check_integer,
    check_level,
    check_levels,
    check_n_jobs,
    check_seedable,
    is_integer,
    to_seed,
)
from ._progress import Progress
from ._tables import (
    as_mixed_table,
    as_table,
    convert,
    count_rows,
    has_rows,
    indexable,
    numeric_columns,
    take_rows,
    tidy_sparse,
)
from ._targets import check_labels, check_target, parse_numbers, row_weights
from ._version import __version__
from ._warnings import warn

__all__ = [
    "MAX_DRAWS",
    "METHODS",
    "NAN_POLICIES",
    "Axis",
    "Floats",
    "Progress",
    "RandomStateLike",
    "Reducer",
    "Samples",
    "__version__",
    "as_floats",
    "as_mixed_table",
    "as_table",
    "batches",
    "binary_unit",
    "check_alpha",
    "check_choice",
    "check_flag",
    "check_integer",
    "check_labels",
    "check_level",
    "check_levels",
    "check_n_jobs",
    "check_seedable",
    "check_target",
    "compiled_kernels",
    "convert",
    "count_rows",
    "explaining_bagged_frames",
    "finite_vector",
    "groups_by_count",
    "has_rows",
    "indexable",
    "is_integer",
    "kernel",
    "naming_bad_columns",
    "numeric_columns",
    "parse_numbers",
    "row_weights",
    "run_tasks",
    "shares",
    "take_rows",
    "tidy_sparse",
    "to_seed",
    "warn",
]
