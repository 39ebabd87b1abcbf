"""The compiled ``method="sample"``: for each row, the median of its randomly weighted means.

``sampled_medians``, at the end of this file, takes these steps. ``_sample.py`` is its NumPy twin.

1. **Sort.** A *tile* of TILE rows is transposed, so that one vector instruction serves them all.
   Its shape is (n + 1, TILE): each row is a column, with the sum of its sizes at the foot.
2. **Fold.** A *strip* of STRIP of those rows is centred on its medians. Each value is added to its
   mirror image (first to last, and so on), and subtracted from it: shape (2 * half, STRIP).
3. **Multiply.** The weight vectors are folded in the same way, LANES of them to a *panel*. The sums
   give a product S, and the differences A. A vector and its reverse have the means S + A and S - A.
4. **Select** the two middle means, by counting how many lie below a guess.

A row's *depth* is the number of its mirrored pairs that differ from its median; the others add
nothing. On many rows, steps 3 and 4 first run in float32 as a *screen*, and only the means near
the middle are computed in full. Those come from the same instructions either way, so a row's
result does not depend on its batch.

It is all one file because numba's cache notices changes only to the file of the entry point.
"""

from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from .._utils import Floats, kernel, read_only
from ._intrinsics import (
    LANES,
    STRIP,
    TILE,
    copy_run,
    first_between,
    fold_panel,
    mirror_panels,
    multiply,
    multiply_add,
    neighbours_in_sixteens,
    order_pair,
    prefetch,
)

# numba's cache only notices changes to this file. A test keeps this equal to the other's checksum.
INTRINSICS_CHECKSUM = 2559506165

# Beyond every mean, in float64 and in float32. It fills up the last panel.
_FAR = 1e300
_FAR_SINGLE = 1e30
_SAFE = 1e140  # sizes between this and its inverse can be squared and summed
_NEGLIGIBLE = 1e-15  # far below float32's rounding of values up to 1, and far above its subnormals
_BITS_PER_NEPER = 2.0**52 / np.log(2)  # a float's bits, read as an integer, grow as its logarithm

# These were found by timing the cases of benchmarks/speed.py.
_COUNTING_PASSES = 12  # before quickselect takes over
_ROWS_WORTH_SCREENING = 96  # to repay laying the weights out in float32
_DEPTH_WORTH_SCREENING = 3  # a shallower row has many tied means, on which the screen fails
_MOST_CANDIDATES = 16  # means to compute one at a time, before all at once is faster


class _Tile(NamedTuple):
    """The rows in work: their sorted ``values``, and for each its median and its depth."""

    values: Floats  # (n + 1, TILE)
    centres: Floats  # (TILE,)
    depths: NDArray  # (TILE,)


class _Buffers(NamedTuple):
    """What is allocated once for all the strips."""

    folded: Floats  # (2 * half, STRIP)
    panels: Floats  # the folded weights: a row for each panel, or just one for a single strip
    means: Floats  # (STRIP, 2 * width): S and then A, where width is the panels' lanes in all
    rough: NDArray  # the same in float32, for the screen
    scratch: Floats


@kernel()
def _sort_tile(tile: Floats, n: int) -> None:
    """Batcher's merge exchange (Knuth, Algorithm 5.2.2M), whose steps ignore the values."""
    # The letters are Knuth's.
    top = 1
    while 2 * top < n:
        top *= 2
    p = top
    while p > 0:
        q = top
        r = 0
        d = p
        while True:
            for run in range(r, n - d, 2 * p):
                for i in range(run, min(run + p, n - d)):
                    order_pair(tile, i * TILE, (i + d) * TILE)
            if q == p:
                break
            d = q - p
            q //= 2
            r = p
        p //= 2


@kernel(fastmath=True)
def _count_up_to(means: NDArray, pivot: float) -> int:
    """Count the means that do not exceed the pivot. In 32 bits, the loop has most lanes."""
    count = np.int32(0)
    limit = means.dtype.type(pivot)
    for i in range(len(means)):
        count = np.int32(count + (means[i] <= limit))
    return int(count)


@kernel()
def _neighbours(means: NDArray, pivot: float, far: float) -> tuple[float, float]:
    """Give the greatest mean up to the pivot, and the least above it."""
    limit = means.dtype.type(pivot)
    below, above = neighbours_in_sixteens(means, len(means) // 16, limit, means.dtype.type(far))
    for value in means[len(means) // 16 * 16 :]:
        if value <= limit:
            below = max(below, value)
        else:
            above = min(above, value)
    return np.float64(below), np.float64(above)


@kernel()
def _midpoint_around(means: Floats, pivot: float) -> float:
    """Return the median, given a pivot with exactly half of the means up to it."""
    below, above = _neighbours(means, pivot, _FAR)
    return (below + above) / 2


@kernel()
def _search(means: NDArray, pivot: float, step: float, in_logs: bool) -> tuple[float, float, int]:
    """Look for a pivot with half of the means up to it. Counting vectorises; swapping does not.

    ``pivot`` is a guess at the median, and ``step`` at the gap between the means there, or between
    their logarithms. Give a bracket, with equal ends on success, and the count below it.
    """
    half = len(means) // 2
    low = -np.inf
    high = np.inf
    n_low = 0
    n_high = len(means)
    place = place_low = place_high = _bits(pivot) if in_logs else pivot  # bits stand in for logs
    step *= _BITS_PER_NEPER if in_logs else 1
    for _ in range(_COUNTING_PASSES):
        count = _count_up_to(means, pivot)
        if count == half:
            return pivot, pivot, count
        if count < half:
            low = pivot
            place_low = place
            n_low = count
        else:
            high = pivot
            place_high = place
            n_high = count
        if low > -np.inf and high < np.inf:  # interpolate within the bracket, or else widen it
            place = place_low + (place_high - place_low) * (half - n_low) / (n_high - n_low)
        else:
            place = place + step * (half - count)
            step = 2 * step
        pivot = _from_bits(place) if in_logs else place
    return low, high, n_low


@kernel(inline="always")
def _bits(value: float) -> float:
    """Return a positive float's bits, which stand in for its logarithm."""
    return float(np.float64(value).view(np.int64))


@kernel(inline="always")
def _from_bits(bits: float) -> float:
    """Undo ``_bits``, within the positive floats that are neither subnormal nor infinite."""
    return np.int64(min(max(bits, 2.0**52), 2046 * 2.0**52)).view(np.float64)


@kernel()
def _median_of_even(
    means: Floats, scratch: Floats, pivot: float, step: float, in_logs: bool
) -> float:
    """Return the median of an even number of means. The last arguments are as for ``_search``."""
    low, high, n_low = _search(means, pivot, step, in_logs)
    if low == high:
        return _midpoint_around(means, low)
    return _median_between(means, scratch, low, high, len(means) // 2 - n_low)


@kernel()
def _median_between(means: Floats, kept: Floats, low: float, high: float, rank: int) -> float:
    """Finish by quickselect on the means in (low, high], of which ``rank`` are in the lower half.

    Its pivots are means themselves, so ties and means on many scales do not stall it.
    """
    source = means
    n = len(means)
    seed = 1
    while True:
        n_kept = 0
        for i in range(n):
            value = source[i]
            kept[n_kept] = value
            n_kept += (low < value) & (value <= high)
        source = kept
        n = n_kept
        seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF  # the generator of C's rand
        pivot = kept[(seed >> 4) % n]
        just_below = np.nextafter(pivot, -np.inf)
        through = _count_up_to(kept[:n], pivot)
        before = _count_up_to(kept[:n], just_below)
        if rank in (through, before):
            return _midpoint_around(means, pivot if rank == through else just_below)
        if before < rank < through:
            return pivot
        if through < rank:
            low = pivot
            rank = rank - through
        else:
            high = just_below


@kernel()
def _load_tile(rows: Floats, start: int, tile: Floats) -> int:
    """Copy rows into the tile's columns, each above the sum of its sizes. Give their number."""
    count = min(TILE, len(rows) - start)
    sizes = tile[-1]
    sizes[:] = 0
    first = np.intp(rows.ctypes.data) + start * rows.strides[0]
    are_adjacent = count == TILE and rows.strides[0] == rows.itemsize  # as the trees write them
    for k in range(rows.shape[1]):
        address = first + k * rows.strides[1]
        if are_adjacent:
            for line in range(3):  # there are too many streams for the processor to foresee
                prefetch(address + 2 * TILE * rows.itemsize + 64 * line)
            copy_run(address, tile, k * TILE, (len(tile) - 1) * TILE)
            continue
        for r in range(count):
            tile[k, r] = rows[start + r, k]
        for r in range(TILE):
            sizes[r] += abs(tile[k, r])
    return count


@kernel()
def _order_by_depth(tile: Floats, n: int, centres: Floats, depths: NDArray, order: NDArray) -> None:
    """Count each sorted row's mirrored pairs that differ from its centre, and order them by that.

    Most members give a class no probability, and the pairs within add nothing to any weighted mean.
    """
    depths[:] = 0
    for k in range((n + 1) // 2):
        for r in range(TILE):
            depths[r] += (tile[k, r] != centres[r]) | (tile[n - 1 - k, r] != centres[r])
    for r in range(len(order)):  # an insertion sort
        place = r
        while place and depths[order[place - 1]] > depths[r]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = r


@kernel()
def _fold_strip(tile: Floats, rows: NDArray, depth: int, folded: Floats, centres: Floats) -> None:
    """Write the centred sums, and below them the differences, of these rows' mirrored entries."""
    n = len(tile) - 1
    half = len(tile) // 2
    for place, r in enumerate(rows):
        twice = 2 * centres[r]
        for k in range(depth):
            front = tile[k, r]
            back = tile[n - 1 - k, r]
            folded[k, place] = (front + back) - twice
            folded[half + k, place] = front - back


@kernel()
def _mirror(halves: NDArray, n_pairs: int, far: float) -> tuple[float, float]:
    """Turn S and A into S + A and S - A, in place. Give their mean and their mean square."""
    width = len(halves) // 2
    for j in range(n_pairs, width):
        halves[j] = halves[width + j] = 0
    total, squares = mirror_panels(halves, width * halves.itemsize // (8 * LANES))
    for j in range(n_pairs, width):  # a pair far above and far below does not move the median
        halves[j] = far
        halves[width + j] = -far
    return total / n_pairs, squares / n_pairs


@kernel(inline="always")
def _guess(
    mean: float, mean_square: float, n_pairs: int, is_skewed: bool
) -> tuple[float, float, bool]:
    """Give ``_search`` its start: as for normal means, or for Gamma ones if none is negative."""
    variance = max(mean_square - mean * mean, 0.0)
    if not (is_skewed and mean > 0 and variance > 0.05 * mean * mean):
        # Near the median, n normal values lie sqrt(2 pi) / n deviations apart, and n is 2 n_pairs.
        return mean, 1.25 * np.sqrt(variance) / n_pairs, False
    spread = min(variance / (mean * mean), 100.0)  # 1 / shape
    # About a Gamma's median over its mean. A poor guess costs passes, and never accuracy.
    share = np.exp(-spread * (0.34 + 0.25 * spread / (spread + 8)))
    return mean * share, np.sqrt(spread * (1.5 + spread)) / n_pairs, True


@kernel()
def _median_of_pairs(halves: Floats, n_pairs: int, scratch: Floats, is_skewed: bool) -> float:
    """Return the median of all S + A and S - A, from one row of ``_Buffers.means``."""
    mean, mean_square = _mirror(halves, n_pairs, _FAR)
    if not mean_square < _FAR:  # only edited draws get here; the selection needs finite means
        return np.nan
    pivot, step, in_logs = _guess(mean, mean_square, n_pairs, is_skewed)
    return _median_of_even(halves, scratch, pivot, step, in_logs)


@kernel(inline="always")
def _one_mean(folded: Floats, place: int, depth: int, weights: Floats, sign: float) -> float:
    """Return S + sign * A for one row of the strip and one weight vector, as ``multiply`` would."""
    half = len(folded) // 2
    symmetric = 0.0
    antisymmetric = 0.0
    for k in range(depth):
        front = weights[k]
        back = weights[len(weights) - 1 - k]
        symmetric = multiply_add(folded[k, place], (front + back) * 0.5, symmetric)
        antisymmetric = multiply_add(folded[half + k, place], (front - back) * 0.5, antisymmetric)
    return symmetric + sign * antisymmetric


@kernel()
def _screened_median(
    buffers: _Buffers, place: int, depth: int, is_skewed: bool, weights: Floats
) -> float:
    """Find the middle means of a row of the strip in float32, and compute those near it in full.

    Return their median, or NaN if too many are near it.
    """
    rough = buffers.rough[place]
    kept = buffers.scratch
    error = (depth + 5) * 2.0**-24  # bounds the rounding of a rough mean
    mean, mean_square = _mirror(rough, len(weights), _FAR_SINGLE)
    pivot, step, in_logs = _guess(mean, mean_square, len(weights), is_skewed)
    lower, upper, _ = _search(rough, pivot, step, in_logs)
    if lower == upper:
        lower, upper = _neighbours(rough, lower, _FAR_SINGLE)
    if not -_FAR_SINGLE < lower < upper < _FAR_SINGLE:
        return np.nan
    low = np.float32(lower - 3 * error)
    high = np.float32(upper + 3 * error)
    width = len(rough) // 2
    n_kept = 0
    for start in range(0, len(rough), 2 * LANES):
        for i in range(start + first_between(rough, start, low, high), start + 2 * LANES):
            if not low < rough[i] <= high:
                continue
            if n_kept == _MOST_CANDIDATES:
                return np.nan
            pair = i if i < width else i - width
            sign = 1.0 if i < width else -1.0
            value = _one_mean(buffers.folded, place, depth, weights[pair], sign)
            slot = n_kept
            while slot and kept[slot - 1] > value:
                kept[slot] = kept[slot - 1]
                slot -= 1
            kept[slot] = value
            n_kept += 1
    rank = width - _count_up_to(rough, float(low))
    return (kept[rank - 1] + kept[rank]) / 2 if 0 < rank < n_kept else np.nan


@kernel()
def _single_panels(weights: Floats) -> NDArray:
    """Lay the weights out in float32. Give no panel if they are not those of a weighted mean."""
    n_pairs, n = weights.shape
    lanes = 2 * LANES
    half = (n + 1) // 2
    panels = _aligned(-(-n_pairs // lanes), 2 * half * LANES).view(np.float32)
    panels[:] = 0
    for pair in range(n_pairs):
        panel = panels[pair // lanes]
        total = 0.0
        for k in range(half):
            front = weights[pair, k]
            back = weights[pair, n - 1 - k]
            total += abs(front) + (abs(back) if 2 * k + 1 < n else 0.0)
            panel[k * lanes + pair % lanes] = _flushed((front + back) * 0.5)
            panel[(half + k) * lanes + pair % lanes] = _flushed((front - back) * 0.5)
        if not total < 1.01:  # draws_ was edited, and the screen's bound on its error would fail
            return panels[:0]
    return panels


@kernel(inline="always")
def _flushed(value: float) -> float:
    return value if abs(value) > _NEGLIGIBLE else 0.0  # subnormal products are slow


@kernel()
def _multiply_roughly(
    folded: Floats, depth: int, scales: Floats, single: NDArray, panels: NDArray, rough: NDArray
) -> None:
    """Write S and A for STRIP rows in float32, each scaled so that no value exceeds 1."""
    half = len(folded) // 2
    width = rough.shape[1] // 2
    lanes = 2 * LANES
    for side in range(2):
        for k in range(side * half, side * half + depth):
            for place in range(STRIP):
                single[k, place] = _flushed(folded[k, place] * scales[place])
        for slot in range(len(panels)):
            offset = (2 * slot + side) * half * lanes
            start = side * width + slot * lanes
            multiply(single, side * half * STRIP, panels, offset, depth, rough, start)


@kernel()
def _aligned(n_rows: int, width: int) -> Floats:
    """Allocate a matrix that starts on a cache line."""
    buffer = np.empty(n_rows * width + 8)
    start = -np.intp(buffer.ctypes.data) % 64 // 8
    return buffer[start : start + n_rows * width].reshape((n_rows, width))


@kernel()
def _multiply_strip(
    folded: Floats, depth: int, weights: Floats, panels: Floats, fold: bool, means: Floats
) -> None:
    """Write S and A for STRIP rows. ``panels`` holds every panel, or only the one in use."""
    half = len(folded) // 2
    width = means.shape[1] // 2
    for first in range(0, width, LANES):
        slot = first // LANES if len(panels) > 1 else 0
        if fold:
            fold_panel(weights, first, panels[slot])
        for side in range(2):
            offset = (2 * slot + side) * half * LANES
            start = side * width + first
            multiply(folded, side * half * STRIP, panels, offset, depth, means, start)


@kernel(inline="always")
def _sort_and_centre(tile: Floats, count: int, centres: Floats, out: Floats) -> None:
    """Write the rows' medians, into ``out`` only where their sizes are safe."""
    n = len(tile) - 1
    _sort_tile(tile, n)
    for r in range(TILE):
        centres[r] = (tile[(n - 1) // 2, r] + tile[n // 2, r]) / 2
    for r in range(count):
        out[r] = centres[r] if tile[n, r] == 0 or 1 / _SAFE < tile[n, r] < _SAFE else np.nan


@kernel(inline="always")
def _scale_strip(tile: Floats, strip: NDArray, centres: Floats, scales: Floats) -> None:
    """Write for each row of the strip the factor that brings its centred values within 1."""
    for place, r in enumerate(strip):
        reach = max(tile[len(tile) - 2, r] - centres[r], centres[r] - tile[0, r])
        scales[place] = 1 / reach if reach > 0 else 0


@kernel(inline="always")
def _finish_strip(
    tile: _Tile,
    strip: NDArray,
    weights: Floats,
    buffers: _Buffers,
    screens: bool,
    are_folded: bool,
    out: Floats,
) -> tuple[bool, int]:
    """Move each row of the strip from its median to its BMM: by the screen, or by all its means.

    Return whether the panels are now folded, and how often the screen failed.
    """
    is_multiplied = False
    n_failures = 0
    for place, r in enumerate(strip):
        low = tile.values[0, r]
        high = tile.values[len(tile.values) - 2, r]
        if not low < high or np.isnan(out[r]):
            continue
        is_skewed = low == tile.centres[r]
        shift = np.nan
        if screens and not is_multiplied:
            shift = _screened_median(buffers, place, tile.depths[r], is_skewed, weights)
            n_failures += np.isnan(shift) and tile.depths[r] >= _DEPTH_WORTH_SCREENING
        if np.isnan(shift):
            if not is_multiplied:
                depth = tile.depths[strip[-1]]
                _multiply_strip(
                    buffers.folded, depth, weights, buffers.panels, not are_folded, buffers.means
                )
                are_folded = True
                is_multiplied = True
            shift = _median_of_pairs(buffers.means[place], len(weights), buffers.scratch, is_skewed)
        median = tile.centres[r] + shift
        out[r] = median if np.isnan(median) else min(max(median, low), high)
    return are_folded, n_failures


@kernel((read_only(types.float64, 2, "A"), read_only(types.float64, 2), types.float64[::1]))
def sampled_medians(rows: Floats, weights: Floats, out: Floats) -> bool:
    """Write the BMM of each of ``rows``, of shape (n_rows, n). Tell whether all got one.

    ``weights`` has shape (n_pairs, n). With no pairs, the result is the plain median. A row is left
    at NaN if its values, or its means, are not finite and safe to square.
    """
    n = rows.shape[1]
    half = (n + 1) // 2
    n_pairs = len(weights)
    n_panels = -(-n_pairs // LANES)
    single_panels = _single_panels(weights if len(rows) >= _ROWS_WORTH_SCREENING else weights[:0])
    tile = _Tile(_aligned(n + 1, TILE), np.empty(TILE), np.empty(TILE, np.intp))
    buffers = _Buffers(
        _aligned(2 * half, STRIP),
        _aligned(n_panels if len(rows) > STRIP else 1, 2 * half * LANES),
        _aligned(STRIP, 2 * n_panels * LANES),
        _aligned(STRIP, 2 * len(single_panels) * LANES).view(np.float32),
        np.empty(max(2 * n_panels * LANES + 1, _MOST_CANDIDATES)),
    )
    tile.values[:] = 0  # the last tile and strip may be only partly filled
    buffers.folded[:] = 0
    by_depth = np.empty(TILE, np.intp)
    scales = np.zeros(STRIP)
    single = np.empty((2 * half, STRIP), np.float32)

    are_folded = False
    n_failures = 0
    for start in range(0, len(rows), TILE):
        count = _load_tile(rows, start, tile.values)
        results = out[start:]
        _sort_and_centre(tile.values, count, tile.centres, results)
        if n_pairs == 0:
            continue
        _order_by_depth(tile.values, n, tile.centres, tile.depths, by_depth[:count])
        for first in range(0, count, STRIP):
            strip = by_depth[first : min(first + STRIP, count)]
            depth = tile.depths[strip[-1]]
            _fold_strip(tile.values, strip, depth, buffers.folded, tile.centres)
            # A screen that fails on over one row in sixteen costs more than it saves.
            is_working = 16 * n_failures < 64 + start
            screens = len(single_panels) > 0 and depth >= _DEPTH_WORTH_SCREENING and is_working
            if screens:
                _scale_strip(tile.values, strip, tile.centres, scales)
                _multiply_roughly(
                    buffers.folded, depth, scales, single, single_panels, buffers.rough
                )
            are_folded, n_failed = _finish_strip(
                tile, strip, weights, buffers, screens, are_folded, results
            )
            n_failures += n_failed
    return not np.isnan(out).any()
