"""Turn user input into a matrix with one sample per row: axes, masks and ``nan_policy``."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._arrays import Floats, Reducer, as_floats, groups_by_count
from ._parameters import NAN_POLICIES, check_choice, check_flag, is_integer

Axis: TypeAlias = int | tuple[int, ...] | None


def _axes(axis: Axis, ndim: int) -> list[int]:
    """Return the axes to reduce, as non-negative numbers."""
    if axis is None:
        return list(range(ndim))
    listed = axis if isinstance(axis, tuple) else (axis,)
    axes = [i % ndim for i in listed if is_integer(i) and -ndim <= i < ndim]
    if len(set(axes)) != len(listed):
        raise ValueError(
            f"axis must be None, or distinct integers from {-ndim} to {ndim - 1} for this "
            f"{ndim}-dimensional input; got {axis!r}."
        )
    return axes


@dataclass(frozen=True)
class Samples:
    """The slices of an array along its reduced axes, one per row.

    ``rows`` and ``present`` have shape (n_slices, n_values). ``result_shape`` is that of one number
    for each slice.
    """

    rows: Floats
    present: NDArray[np.bool_]
    result_shape: tuple[int, ...]

    @classmethod
    def parse(
        cls, a: Any, axis: Axis, nan_policy: str = "propagate", keepdims: bool = False
    ) -> "Samples":
        """Check a user's array, and the arguments that SciPy's reductions take too."""
        check_choice("nan_policy", nan_policy, NAN_POLICIES)
        check_flag("keepdims", keepdims)
        values = np.atleast_1d(as_floats(a, "a"))
        if values.size == 0:
            raise ValueError(f"a must hold at least one value; got an empty {values.shape} array.")
        axes = _axes(axis, values.ndim)

        present = np.broadcast_to(~a.mask if np.ma.is_masked(a) else True, values.shape)
        if nan_policy == "omit":
            present = ~np.isnan(values)
        elif nan_policy == "raise" and (np.isnan(values) & present).any():
            raise ValueError("The input contains NaN, which nan_policy='raise' does not allow.")

        kept = [i for i in range(values.ndim) if i not in axes]
        shape = [1 if i in axes else size for i, size in enumerate(values.shape)]
        flat = (int(np.prod(shape)), -1)
        return cls(
            values.transpose(kept + axes).reshape(flat),
            present.transpose(kept + axes).reshape(flat),
            tuple(shape if keepdims else [shape[i] for i in kept]),
        )

    def reduce(self, reducer: Reducer, leading_shape: tuple[int, ...] = ()) -> Any:
        """Reduce each sample to a number, or to several along ``leading_shape``."""
        shape = leading_shape + self.result_shape
        if self.present.all():
            return reducer(self.rows).reshape(shape)[()]
        if not self.present.any(axis=1).all():
            warnings.warn(
                "A slice is empty once missing values are left out; its result is NaN.",
                RuntimeWarning,
                stacklevel=3,
            )
        result = np.full((*leading_shape, len(self.rows)), np.nan)
        for group, values in groups_by_count(self.rows, self.present):
            result[..., group] = reducer(values)
        return result.reshape(shape)[()]


def finite_vector(a: Any) -> Floats:
    """Give the unmasked values of one sample, for the tools that NaN and infinity would void."""
    samples = Samples.parse(a, axis=None, keepdims=True)
    if len(samples.result_shape) != 1:
        raise ValueError(f"a must be one-dimensional; got shape {np.shape(a)}.")
    values = samples.rows[samples.present]
    if values.size == 0:
        raise ValueError("a must hold at least one value; all of its entries are masked.")
    if not np.isfinite(values).all():
        raise ValueError(f"a must hold only finite values; got {values[~np.isfinite(values)][0]}.")
    return values
