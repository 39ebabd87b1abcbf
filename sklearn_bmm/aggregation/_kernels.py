"""The compiled ``method="sample"``: sort, multiply and select, for a tile of rows at a time.

Every row goes through the same instructions wherever it sits in its tile, so its result does not
depend on its batch. numba's cache only notices changes to this file, so all of it lives here.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from .._utils import Floats, kernel

LANES = 8  # weight vectors in a panel
_TILE = 24  # rows that are sorted at once
_STRIP = 6  # rows that are multiplied at once: their sums fill the registers of AVX2
_FAR = 1e300
_COUNTING_PASSES = 12


def _vector_at(builder: Any, array: Any, offset: Any, width: int) -> Any:
    vector = ir.VectorType(ir.DoubleType(), width)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


@intrinsic
def _order_pair(_context: Any, tile: Any, first: Any, second: Any) -> Any:
    """Put the lesser of two runs of _TILE values at offset ``first``, the greater at ``second``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(tile)(context, builder, arguments[0])
        low, high = (_vector_at(builder, array, offset, _TILE) for offset in arguments[1:])
        a, b = builder.load(low, align=8), builder.load(high, align=8)
        builder.store(builder.select(builder.fcmp_ordered("<", a, b), a, b), low, align=8)
        builder.store(builder.select(builder.fcmp_ordered(">", a, b), a, b), high, align=8)

    return types.void(tile, types.intp, types.intp), generate


@intrinsic
def _multiply(
    _context: Any, tile: Any, start: Any, panels: Any, panel: Any, n: Any, out: Any, at: Any
) -> Any:
    """out[r, at : at + LANES] = sum over k < n of tile[start + k * _TILE + r] * panel's row k.

    It does so for r < _STRIP. LLVM does not keep such sums in registers by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, weights, result = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 5)
        )
        vector = ir.VectorType(ir.DoubleType(), LANES)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f64"
        )

        def index(base: Any, k: Any, stride: int, extra: int = 0) -> Any:
            return builder.add(builder.add(base, builder.mul(k, k.type(stride))), k.type(extra))

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_STRIP)]
        with cgutils.for_range(builder, arguments[4]) as loop:
            row = _vector_at(builder, weights, index(arguments[3], loop.index, LANES), LANES)
            row = builder.load(row, align=8)
            for r, total in enumerate(sums):
                value = builder.gep(values.data, [index(arguments[1], loop.index, _TILE, r)])
                spread = builder.insert_element(
                    vector(None), builder.load(value), ir.IntType(32)(0)
                )
                spread = builder.shuffle_vector(spread, spread, first_lane)
                builder.store(builder.call(multiply_add, [spread, row, builder.load(total)]), total)
        width = builder.extract_value(result.shape, 1)
        for r, total in enumerate(sums):
            target = _vector_at(builder, result, index(arguments[6], width, r), LANES)
            builder.store(builder.load(total), target, align=8)

    integer = types.intp
    return types.void(tile, integer, panels, integer, integer, out, integer), generate


@kernel()
def _sort_tile(tile: Floats, n: int) -> None:
    """Batcher's merge exchange (Knuth, Algorithm 5.2.2M), whose steps ignore the values."""
    top = 1
    while 2 * top < n:
        top *= 2
    p = top
    while p > 0:
        q, r, d = top, 0, p
        while True:
            for run in range(r, n - d, 2 * p):
                for i in range(run, min(run + p, n - d)):
                    _order_pair(tile, i * _TILE, (i + d) * _TILE)
            if q == p:
                break
            d, q, r = q - p, q // 2, p
        p //= 2


@kernel(fastmath=True)
def _count_up_to(means: Floats, pivot: float) -> int:
    count = 0
    for i in range(len(means)):
        count += means[i] <= pivot
    return count


@kernel(fastmath=True)
def _midpoint_around(means: Floats, pivot: float) -> float:
    below, above = -_FAR, _FAR
    for i in range(len(means)):
        value = means[i]
        under, over = (value, _FAR) if value <= pivot else (-_FAR, value)
        below = under if under > below else below
        above = over if over < above else above
    return (below + above) / 2


@kernel()
def _median_of_even(means: Floats, scratch: Floats, pivot: float, step: float) -> float:
    """Look for a pivot with half of the means up to it. Counting vectorises; swapping does not.

    ``pivot`` is a guess at the median, and ``step`` at the gap between the means there.
    """
    half = len(means) // 2
    low, high, n_low, n_high = -np.inf, np.inf, 0, len(means)
    for _ in range(_COUNTING_PASSES):
        count = _count_up_to(means, pivot)
        if count == half:
            return _midpoint_around(means, pivot)
        if count < half:
            low, n_low = pivot, count
        else:
            high, n_high = pivot, count
        if low > -np.inf and high < np.inf:
            pivot = low + (high - low) * (half - n_low) / (n_high - n_low)
        else:
            pivot, step = pivot + step * (half - count), 2 * step
    return _median_between(means, scratch, low, high, half - n_low)


@kernel()
def _median_between(means: Floats, kept: Floats, low: float, high: float, rank: int) -> float:
    """Finish by quickselect on the means in (low, high], of which ``rank`` are in the lower half.

    Its pivots are means themselves, so ties and means on many scales do not stall it.
    """
    source, n, seed = means, len(means), 1
    while True:
        n_kept = 0
        for i in range(n):
            value = source[i]
            kept[n_kept] = value
            n_kept += (low < value) & (value <= high)
        source, n, seed = kept, n_kept, (seed * 1103515245 + 12345) & 0x7FFFFFFF
        pivot = kept[(seed >> 4) % n]
        just_below = np.nextafter(pivot, -np.inf)
        through, before = _count_up_to(kept[:n], pivot), _count_up_to(kept[:n], just_below)
        if rank in (through, before):
            return _midpoint_around(means, pivot if rank == through else just_below)
        if before < rank < through:
            return pivot
        if through < rank:
            low, rank = pivot, rank - through
        else:
            high = just_below


@kernel()
def _load_tile(rows: Floats, start: int, tile: Floats, is_regular: NDArray) -> None:
    """Copy rows into the tile's columns, and note which are finite and safe to square."""
    count = min(_TILE, len(rows) - start)
    sizes = tile[-1]
    sizes[:] = 0
    for k in range(rows.shape[1]):
        for r in range(count):
            tile[k, r] = rows[start + r, k]
        for r in range(_TILE):
            sizes[r] += abs(tile[k, r])
    for r in range(count):
        is_regular[start + r] = sizes[r] == 0 or 1e-140 < sizes[r] < 1e140


@kernel()
def _fold_tile(tile: Floats, n: int, folded: Floats, centres: Floats) -> None:
    """Write the centred sums, and below them the differences, of mirrored entries."""
    half = (n + 1) // 2
    for k in range(half):
        for r in range(_TILE):
            front, back = tile[k, r], tile[n - 1 - k, r]
            folded[k, r] = (front + back) - 2 * centres[r]
            folded[half + k, r] = front - back


@kernel(fastmath=True)
def _mirror(halves: Floats, n_pairs: int) -> tuple[float, float]:
    """Turn S and A into S + A and S - A, in place. Give their mean and standard deviation."""
    width, total, squares = len(halves) // 2, 0.0, 0.0
    first, second = halves[:width], halves[width:]
    for j in range(n_pairs):
        symmetric, antisymmetric = first[j], second[j]
        first[j], second[j] = symmetric + antisymmetric, symmetric - antisymmetric
        total += symmetric
        squares += symmetric * symmetric + antisymmetric * antisymmetric
    for j in range(n_pairs, width):  # a pair far above and far below does not move the median
        first[j], second[j] = _FAR, -_FAR
    mean = total / n_pairs
    return mean, np.sqrt(max(squares / n_pairs - mean * mean, 0.0))


@kernel()
def _aligned(n_rows: int, width: int) -> Floats:
    buffer = np.zeros(n_rows * width + 8)
    start = -np.intp(buffer.ctypes.data) % 64 // 8
    return buffer[start : start + n_rows * width].reshape((n_rows, width))


@kernel(
    types.boolean(
        types.Array(types.float64, 2, "A", readonly=True),
        types.float64[:, :, :, ::1],
        types.intp,
        types.float64[::1],
        types.boolean[::1],
    )
)
def sampled_medians(
    rows: Floats, panels: Floats, n_pairs: int, out: Floats, is_regular: NDArray
) -> bool:
    """Write each regular row's BMM, or its median if there are no pairs. Tell whether all were.

    ``panels`` has shape (2, panels, half of the row, LANES): the weights' two halves.
    """
    n, half, n_panels = rows.shape[1], (rows.shape[1] + 1) // 2, panels.shape[1]
    tile, folded = _aligned(n + 1, _TILE), _aligned(2 * half, _TILE)
    means, scratch = _aligned(_STRIP, 2 * n_panels * LANES), np.empty(2 * n_panels * LANES + 1)
    centres, all_regular = np.empty(_TILE), True
    for start in range(0, len(rows), _TILE):
        count = min(_TILE, len(rows) - start)
        _load_tile(rows, start, tile, is_regular)
        _sort_tile(tile, n)
        for r in range(_TILE):
            centres[r] = (tile[(n - 1) // 2, r] + tile[n // 2, r]) / 2
        for r in range(count):
            out[start + r] = centres[r]
            all_regular &= is_regular[start + r]
        if n_pairs == 0:
            continue
        _fold_tile(tile, n, folded, centres)
        for strip in range(0, count, _STRIP):
            for side in range(2):
                for panel in range(side * n_panels, (side + 1) * n_panels):
                    offset = side * half * _TILE + strip
                    _multiply(
                        folded, offset, panels, panel * half * LANES, half, means, panel * LANES
                    )
            for r in range(strip, min(strip + _STRIP, count)):
                low, high = tile[0, r], tile[n - 1, r]
                if is_regular[start + r] and low < high:
                    own = means[r - strip]
                    mean, deviation = _mirror(own, n_pairs)
                    # For normal means, this is the gap between neighbours at the median.
                    step = 1.25 * deviation / n_pairs
                    median = centres[r] + _median_of_even(own, scratch, mean, step)
                    out[start + r] = min(max(median, low), high)
    return all_regular
