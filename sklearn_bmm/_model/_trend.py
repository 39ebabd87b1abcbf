"""The trend along which the trees carry their predictions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._utils import Floats, batches, compiled_kernels, count_rows, numeric_columns, take_rows
from ._filling import Filling

_CELLS_AT_ONCE = 2**15  # 256 KiB, which stays in the processor's cache
_ROWS_OF_OTHERS = 4096  # of a frame or a sparse matrix, which is slow to slice
NONE, ADDITIVE, PROPORTIONAL = "none", "additive", "proportional"
_BY_OUTPUT = "values", "missing", "limits"


def clipped(values: Any, limits: Floats) -> Any:
    """Hold (rows, outputs, k) within (2, outputs). On one row, ``np.clip`` takes twice as long."""
    return np.minimum(np.maximum(values, limits[0, :, None]), limits[1, :, None])


class Baseline(NamedTuple):
    """A trend at some rows: the one place where it is taken off targets and put back.

    Both parts are (rows, outputs, 1), as arrays or as tensors of an exported graph.
    """

    shift: Any = 0.0
    scale: Any = 1.0

    @classmethod
    def flat(cls, n_rows: int, n_outputs: int) -> "Baseline":
        """Return the baseline of no trend."""
        return cls(np.zeros((n_rows, n_outputs, 1)), np.ones((n_rows, n_outputs, 1)))

    def remove(self, y: Floats) -> Floats:
        """Give what the trend leaves of (rows, outputs)."""
        return (y - self.shift[..., 0]) / self.scale[..., 0]

    def restore(self, values: Any) -> Any:
        """Undo ``remove``, for (rows, outputs, k)."""
        return values * self.scale + self.shift

    def take(self, index: Any) -> "Baseline":
        return Baseline(self.shift[index], self.scale[index])

    def through(self, centres: Any) -> "Baseline":
        """Give the baseline that leaves of a target its error from these centres."""
        return Baseline(centres, self.scale)


@record("trend")
@dataclass(frozen=True)
class Trend:
    """For each feature, a line through (knots, values) that is flat beyond them.

    A knot may repeat, and its value then does too. The lines' sum is added to an output, or in the
    proportional form its exponential multiplies it.
    """

    feature: NDArray  # (features,), the columns of X
    knots: Floats  # (features, knots)
    values: Floats  # (features, knots, outputs)
    missing: Floats  # (features, outputs), in place of the line where a feature is NaN
    limits: Floats  # (2, outputs), the training targets' range
    forms: list[str]  # by output
    filling: Filling | None = None  # without one, every number is taken at its word

    @classmethod
    def from_attributes(cls, trend: dict[str, Any], filling: Filling | None) -> "Trend":
        """Undo ``as_attribute``, and add the filling."""
        index = np.s_[...] if trend["limits"].ndim == 2 else np.s_[..., None]
        values, missing, limits = (trend[name][index] for name in _BY_OUTPUT)
        forms = [trend["form"]] if isinstance(trend["form"], str) else list(trend["form"])
        return cls(
            trend["feature"], trend["knots"], values, missing, limits, forms=forms, filling=filling
        )

    def as_attribute(self) -> dict[str, Any]:
        """Give it as users see it, where one output has no axis."""
        index = np.s_[..., 0] if self.limits.shape[1] == 1 else np.s_[...]
        by_output = {name: getattr(self, name)[index] for name in _BY_OUTPUT}
        form = self.forms[0] if len(self.forms) == 1 else np.array(self.forms)
        return {"form": form, "feature": self.feature, "knots": self.knots, **by_output}

    def pieces(self) -> tuple[Floats, Floats, Floats]:
        """Give the start, length and slopes, (pieces, outputs), of the features' pieces."""
        starts = self.knots[:, :-1]
        lengths = (self.knots[:, 1:] - starts).reshape(-1)
        rises = (self.values[:, 1:] - self.values[:, :-1]).reshape(len(lengths), -1)
        return starts.reshape(-1), lengths, rises / np.maximum(lengths, 1e-300)[:, None]

    def baseline(self, sums: Any) -> Baseline:
        """Turn the result of ``at``, with a last axis of one, into a shift or a scale by output."""
        exponents = sums * np.array([[1.0 * (form == PROPORTIONAL)] for form in self.forms])
        return Baseline(sums - exponents, np.exp(exponents))

    def at(self, table: Any) -> Floats:
        """Return the sum of the lines at a checked table's rows, as (n_rows, n_outputs)."""
        result = np.empty((count_rows(table), self.missing.shape[1]))
        kernels = compiled_kernels(__package__)
        size = _CELLS_AT_ONCE // self.knots.size if type(table) is np.ndarray else _ROWS_OF_OTHERS
        for rows in batches(len(result), size):
            cells = numeric_columns(take_rows(table, rows), self.feature)
            cells = self.filling.filled(cells) if self.filling else cells
            lines = self.knots, self.values, self.missing
            if not (kernels and kernels.add_up_trend(cells, *lines, result[rows])):
                result[rows] = self._at_cells(cells)
        return result

    def _at_cells(self, cells: Floats) -> Floats:
        """Do the same for (n_rows, n_features). A matrix product would round by the batch."""
        starts, lengths, slopes = self.pieces()
        is_missing = np.isnan(cells)
        # How far each cell has come along each of its feature's pieces. fmax turns NaN into 0.
        runs = cells.repeat(self.knots.shape[1] - 1, axis=1) - starts
        np.fmax(runs, 0, out=runs)
        np.minimum(runs, lengths, out=runs)
        result = np.empty((len(cells), slopes.shape[1]))
        for output in range(slopes.shape[1]):
            levels = np.where(is_missing, self.missing[:, output], self.values[:, 0, output])
            result[:, output] = (runs * slopes[:, output]).sum(axis=1) + levels.sum(axis=1)
        return result
