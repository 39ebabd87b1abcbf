"""Parameter checks, input conversion, batches, joblib, the cache and the numba switch."""

from ._arrays import Floats, Reducer, as_floats, binary_unit, groups_by_count, is_pandas_na
from ._axes import Axis, Samples, finite_vector
from ._cache import BoundedCache
from ._compiled import compiled_kernels, kernel, note_work, read_only, warm_up
from ._explanations import explaining_bagged_frames, naming_bad_columns
from ._names import check_columns, columns_in_fit
from ._nines import NINES, are_nines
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
    check_values,
    fits_a_float,
    is_integer,
    to_seed,
)
from ._progress import Progress
from ._tables import (
    as_mixed_table,
    as_table,
    column_names,
    columns_of_table,
    convert,
    count_rows,
    has_rows,
    indexable,
    is_arrow,
    is_frame,
    is_pandas,
    is_polars,
    numeric_columns,
    take_rows,
    tidy_sparse,
)
from ._targets import check_labels, check_target, parse_numbers, row_weights
from ._text import MISSING_TEXT, Levels, distinct_cells, is_missing, levels_of, spelled
from ._version import FORMAT_VERSION, __version__, check_format
from ._warnings import warn
