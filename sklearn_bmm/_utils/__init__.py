"""Parameter checks, input conversion, batches, joblib, the cache and the numba switch."""

from ._archive import RECORD, Archive, Damage
from ._arrays import (
    NINES,
    Floats,
    Reducer,
    are_nines,
    as_floats,
    binary_unit,
    groups_by_count,
    is_pandas_na,
)
from ._autologging import without_autologging
from ._axes import Axis, Samples, finite_vector
from ._cache import BoundedCache
from ._compiled import compiled_kernels, kernel, note_work, read_only, warm_up
from ._messages import Progress, new_axes, warn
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
    check_labels,
    check_level,
    check_levels,
    check_n_jobs,
    check_seedable,
    check_target,
    check_values,
    fits_a_float,
    is_integer,
    parse_numbers,
    row_weights,
    to_seed,
    with_seeds,
)
from ._tables import (
    as_float32,
    as_in_fit,
    as_mixed_table,
    as_table,
    check_columns,
    check_names_are_there,
    column_names,
    columns_in_fit,
    columns_of_table,
    convert,
    count_rows,
    empty_columns,
    explaining_bagged_frames,
    from_records,
    has_rows,
    indexable,
    is_arrow,
    is_frame,
    is_pandas,
    is_polars,
    naming_bad_columns,
    numeric_columns,
    take_rows,
    tidy_sparse,
    unchecked_float32,
    with_columns,
)
from ._text import MISSING_TEXT, Levels, distinct_cells, is_missing, levels_of, spelled
from ._version import (
    AS_THE_ENSEMBLE,
    DEFAULT_REQUESTS,
    FORMAT_VERSION,
    SCORER_IGNORES_ROUTING,
    SKLEARN_VERSION,
    __version__,
)
