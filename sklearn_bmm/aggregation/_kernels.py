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

from .._utils import Floats, kernel

_LANES = 8  # weight vectors in a panel
_TILE = 24  # rows that are sorted at once
_STRIP = 6  # rows that are multiplied at once: their sums fill the registers of AVX2
_FAR = 1e300
_SAFE = 1e140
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
    """out[r, at : at + _LANES] = sum over k < n of tile[start + k * _TILE + r] * panel's row k.

    It does so for r < _STRIP. LLVM does not keep such sums in registers by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, weights, result = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 5)
        )
        vector = ir.VectorType(ir.DoubleType(), _LANES)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_LANES}f64"
        )

        def index(base: Any, k: Any, stride: int, extra: int = 0) -> Any:
            return builder.add(builder.add(base, builder.mul(k, k.type(stride))), k.type(extra))

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_STRIP)]
        with cgutils.for_range(builder, arguments[4]) as loop:
            row = _vector_at(builder, weights, index(arguments[3], loop.index, _LANES), _LANES)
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
            target = _vector_at(builder, result, index(arguments[6], width, r), _LANES)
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
def _load_tile(rows: Floats, start: int, tile: Floats) -> int:
    """Copy rows into the tile's columns, each above the sum of its sizes. Give their number."""
    count = min(_TILE, len(rows) - start)
    sizes = tile[-1]
    sizes[:] = 0
    for k in range(rows.shape[1]):
        for r in range(count):
            tile[k, r] = rows[start + r, k]
        for r in range(_TILE):
            sizes[r] += abs(tile[k, r])
    return count


@kernel()
def _fold_tile(tile: Floats, n: int, folded: Floats, centres: Floats) -> None:
    """Write the centred sums, and below them the differences, of mirrored entries."""
    half = (n + 1) // 2
    for k in range(half):
        for r in range(_TILE):
            front, back = tile[k, r], tile[n - 1 - k, r]
            folded[k, r] = (front + back) - 2 * centres[r]
            folded[half + k, r] = front - back


@kernel(fastmath={"reassoc", "contract"})
def _mirror(halves: Floats, n_pairs: int) -> tuple[float, float]:
    """Turn S and A into S + A and S - A, in place. Give their mean and their mean square."""
    width, total, squares = len(halves) // 2, 0.0, 0.0
    first, second = halves[:width], halves[width:]
    for j in range(n_pairs):
        symmetric, antisymmetric = first[j], second[j]
        first[j], second[j] = symmetric + antisymmetric, symmetric - antisymmetric
        total += symmetric
        squares += symmetric * symmetric + antisymmetric * antisymmetric
    for j in range(n_pairs, width):  # a pair far above and far below does not move the median
        first[j], second[j] = _FAR, -_FAR
    return total / n_pairs, squares / n_pairs


@kernel()
def _median_of_pairs(halves: Floats, n_pairs: int, scratch: Floats) -> float:
    mean, mean_square = _mirror(halves, n_pairs)
    if not mean_square < _FAR:  # only edited draws get here; the selection needs finite means
        return np.nan
    # For normal means, this is the gap between neighbours at the median.
    step = 1.25 * np.sqrt(max(mean_square - mean * mean, 0.0)) / n_pairs
    return _median_of_even(halves, scratch, mean, step)


@kernel()
def _aligned(n_rows: int, width: int) -> Floats:
    buffer = np.empty(n_rows * width + 8)
    start = -np.intp(buffer.ctypes.data) % 64 // 8
    return buffer[start : start + n_rows * width].reshape((n_rows, width))


@intrinsic
def _fold_panel(_context: Any, weights: Any, first: Any, panel: Any) -> Any:
    """Lay _LANES weight vectors side by side: their symmetric halves, then the antisymmetric.

    Past the last vector, it repeats that one.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
        )
        count, n = cgutils.unpack_tuple(builder, source.shape)
        integer, vector = n.type, ir.VectorType(ir.DoubleType(), _LANES)
        last, half = (
            builder.sub(count, integer(1)),
            builder.udiv(builder.add(n, integer(1)), integer(2)),
        )
        numbers = [builder.add(arguments[1], integer(lane)) for lane in range(_LANES)]
        numbers = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in numbers]
        starts = [builder.gep(source.data, [builder.mul(i, n)]) for i in numbers]

        def column(k: Any) -> Any:
            values = vector(None)
            for lane, start in enumerate(starts):
                value = builder.load(builder.gep(start, [k]))
                values = builder.insert_element(values, value, cgutils.int32_t(lane))
            return values

        with cgutils.for_range(builder, half) as loop:
            k = loop.index
            front, back = column(k), column(builder.sub(builder.sub(n, integer(1)), k))
            for row, combine in ((k, builder.fadd), (builder.add(half, k), builder.fsub)):
                place = _vector_at(builder, target, builder.mul(row, integer(_LANES)), _LANES)
                builder.store(
                    builder.fmul(combine(front, back), vector([0.5] * _LANES)), place, align=8
                )

    return types.void(weights, types.intp, panel), generate


@kernel()
def _multiply_strip(
    folded: Floats, strip: int, weights: Floats, panels: Floats, fold: bool, means: Floats
) -> None:
    """Write S and A for _STRIP rows. ``panels`` holds every panel, or only the one in use."""
    half, width = len(folded) // 2, means.shape[1] // 2
    for first in range(0, width, _LANES):
        slot = first // _LANES if len(panels) > 1 else 0
        if fold:
            _fold_panel(weights, first, panels[slot])
        for side in range(2):
            offset = (2 * slot + side) * half * _LANES
            _multiply(
                folded,
                side * half * _TILE + strip,
                panels,
                offset,
                half,
                means,
                side * width + first,
            )


@kernel(
    types.boolean(
        types.Array(types.float64, 2, "A", readonly=True),
        types.Array(types.float64, 2, "C", readonly=True),
        types.float64[::1],
    )
)
def sampled_medians(rows: Floats, weights: Floats, out: Floats) -> bool:
    """Write each row's BMM, or its median if there are no weight vectors. Tell whether all got one.

    A row is left at NaN if its values, or its means, are not finite and safe to square.
    """
    n, half, n_pairs = rows.shape[1], (rows.shape[1] + 1) // 2, len(weights)
    n_panels = -(-n_pairs // _LANES)
    panels = _aligned(n_panels if len(rows) > _STRIP else 1, 2 * half * _LANES)
    tile, folded = _aligned(n + 1, _TILE), _aligned(2 * half, _TILE)
    means, scratch = _aligned(_STRIP, 2 * n_panels * _LANES), np.empty(2 * n_panels * _LANES + 1)
    tile[:], centres = 0, np.empty(_TILE)
    for start in range(0, len(rows), _TILE):
        count = _load_tile(rows, start, tile)
        _sort_tile(tile, n)
        for r in range(_TILE):
            centres[r] = (tile[(n - 1) // 2, r] + tile[n // 2, r]) / 2
        for r in range(count):
            size = tile[n, r]
            out[start + r] = centres[r] if size == 0 or 1 / _SAFE < size < _SAFE else np.nan
        if n_pairs == 0:
            continue
        _fold_tile(tile, n, folded, centres)
        for strip in range(0, count, _STRIP):
            _multiply_strip(folded, strip, weights, panels, start + strip == 0, means)
            for r in range(strip, min(strip + _STRIP, count)):
                low, high = tile[0, r], tile[n - 1, r]
                if low < high and not np.isnan(out[start + r]):
                    median = centres[r] + _median_of_pairs(means[r - strip], n_pairs, scratch)
                    out[start + r] = median if np.isnan(median) else min(max(median, low), high)
    return not np.isnan(out).any()
