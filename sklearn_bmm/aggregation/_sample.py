"""``method="sample"``: the median of weighted means over mirrored pairs of Dirichlet draws."""

import math

import numpy as np

from .._utils import Floats, Reducer, batches, compiled_kernels, run_tasks, shares
from ._closed_forms import sorted_medians
from ._draws import DirichletDraws

# Every matrix product has the same small shape, (tile, n / 2) @ (n / 2, _PANEL). BLAS then stays
# on one thread and in cache, and rounds a row the same way whatever batch it arrives in.
_PANEL = 64
_MAX_TILE = 24
_MAX_MULTIPLICATIONS = 2**18
_MEANS_PER_STEP = 2**16  # 512 KiB, which stays in the processor's cache until its median is taken
_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [1.0, -1.0]])
# A pair with one mean far above all values and one far below does not move the median.
_FAR = 1e300

# The kernel holds several rows, and all their means, at once.
_LONGEST_ROW = 4096
_MOST_PAIRS = 2**16


def _aligned_empty(*shape: int) -> Floats:
    """Allocate on a cache line, which speeds the small products up by a quarter."""
    size = math.prod(shape)
    buffer = np.empty(size + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size].reshape(shape)


def _fold(rows: Floats, out: Floats) -> None:
    """Write the sums (``out[0]``) and differences (``out[1]``) of mirrored entries."""
    half = out.shape[-1]
    front = rows[:, :half]
    back = rows[:, ::-1][:, :half]
    np.add(front, back, out=out[0])
    np.subtract(front, back, out=out[1])


def _median_of_even(means: Floats) -> Floats:
    """Select in place around one index: several times faster than ``np.median``'s two."""
    half = means.shape[1] // 2
    means.partition(half, axis=1)
    return (means[:, :half].max(axis=1) + means[:, half]) / 2


class MirroredWeights:
    """Weight vectors, laid out to give both means of each mirrored pair for the price of one.

    A vector and its reverse give S + A and S - A, where S is the product of the symmetric halves
    of row and vector, and A that of their antisymmetric halves.
    """

    def __init__(self, weights: Floats) -> None:
        self._n_pairs, n = weights.shape
        half = (n + 1) // 2
        n_panels = -(-self._n_pairs // _PANEL)
        folded = np.zeros((2, n_panels * _PANEL, half))
        _fold(weights, folded[:, : self._n_pairs])
        # (sums or differences, 1, panels, half, _PANEL), to broadcast against the tiles of rows.
        self._panels = _aligned_empty(2, 1, n_panels, half, _PANEL)
        np.multiply(folded.reshape(2, 1, -1, _PANEL, half).swapaxes(3, 4), 0.5, out=self._panels)

    def __call__(self, rows: Floats) -> Floats:
        """Give the median of the weighted means of each sorted row."""
        half = self._panels.shape[3]
        # Most members give a class no probability, and equal values around the middle add nothing.
        depth = half // 4
        is_shallow = rows[:, depth] == rows[:, -1 - depth]
        if not (depth and is_shallow.any()):
            return self._medians(rows, half)
        medians = np.empty(len(rows))
        for chosen, n_outer_pairs in ((is_shallow, depth), (~is_shallow, half)):
            medians[chosen] = self._medians(rows[chosen], n_outer_pairs)
        return medians

    def _medians(self, rows: Floats, half: int) -> Floats:
        """Use only the outer ``half`` pairs of mirrored entries."""
        panels = self._panels[:, :, :, :half]
        n_panels = self._panels.shape[2]
        width = n_panels * _PANEL
        tile = max(1, min(_MAX_TILE, _MAX_MULTIPLICATIONS // max(half * _PANEL, 2 * width)))
        n_tiles = -(-len(rows) // tile)
        tiles_per_step = max(1, min(n_tiles, _MEANS_PER_STEP // (2 * width * tile)))

        # Centring also zeroes the middle entry of an odd row, which folding would count twice.
        centre = sorted_medians(rows)
        folded = np.empty((2, n_tiles * tile, half))
        folded[:, len(rows) :] = 0
        _fold(rows, folded[:, : len(rows)])
        folded[0, : len(rows)] -= 2 * centre[:, None]
        tiles = folded.reshape(2, n_tiles, 1, tile, half)

        halves = _aligned_empty(tiles_per_step * tile, 2, width)
        by_panel = halves.reshape(-1, tile, 2, n_panels, _PANEL).transpose(2, 0, 3, 1, 4)
        means = _aligned_empty(*halves.shape)
        for step in batches(n_tiles, tiles_per_step):
            np.matmul(tiles[:, step], panels, out=by_panel[:, : step.stop - step.start])
            halves[:, 1, self._n_pairs :] = _FAR  # the padding of the last panel
            result = centre[step.start * tile : step.stop * tile]
            count = len(result)
            np.matmul(_SUM_AND_DIFFERENCE, halves[:count], out=means[:count])
            result += _median_of_even(means[:count].reshape(count, -1))
        return centre


def streamed_medians(rows: Floats, draws: DirichletDraws, n_jobs: int | None) -> Floats:
    """Do the same without holding the weights: each block is drawn, used and dropped."""
    centre = sorted_medians(rows)
    both_ways = np.stack([rows, rows[:, ::-1]], axis=1)
    both_ways -= centre[:, None, None]
    tasks = [(both_ways, draws, share) for share in shares(draws.n_blocks, n_jobs, smallest=2)]
    means = np.concatenate(run_tasks(_weighted_means, tasks), axis=2)
    return centre + _median_of_even(means.reshape(len(rows), -1))


def _weighted_means(both_ways: Floats, draws: DirichletDraws, share: slice) -> Floats:
    """Return shape (n_rows, 2, n_vectors), for one worker's share of the blocks of draws."""
    # einsum, because BLAS would start threads of its own inside each worker.
    means = [np.einsum("rmn,dn->rmd", both_ways, block) for block in draws.blocks(share)]
    return np.concatenate(means, axis=2)


def compiles(n_values: int, weights: Floats | None) -> bool:
    """Tell whether the kernel takes such rows: with these weights, or for their plain median."""
    fits = weights is None or (0 < len(weights) <= _MOST_PAIRS and weights.shape[1] == n_values)
    return fits and 0 < n_values <= _LONGEST_ROW and compiled_kernels(__package__) is not None


def compiled_medians(rows: Floats, weights: Floats | None, otherwise: Reducer) -> Floats:
    """Return the BMM of each row. Those that the kernel leaves at NaN go to ``otherwise``."""
    weights = np.empty((0, 0)) if weights is None else np.ascontiguousarray(weights, np.float64)
    rows = np.asarray(rows, np.float64)
    result = np.empty(len(rows))
    if not compiled_kernels(__package__).sampled_medians(rows, weights, result):
        left = np.isnan(result)
        result[left] = otherwise(rows[left])
    return result
