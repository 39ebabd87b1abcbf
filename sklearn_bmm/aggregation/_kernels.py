"""The compiled ``method="sample"``: sort, multiply and select, for a tile of rows at a time.

A row's middle means come from the same instructions wherever it sits, and however they were found,
so its result does not depend on its batch.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from .._utils import Floats, kernel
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
INTRINSICS_CHECKSUM = 260579694

_FAR = 1e300
_SAFE = 1e140
_COUNTING_PASSES = 12
# Screening in float32 pays on this many rows, and where this many pairs differ from the centre.
_ROWS_WORTH_SCREENING, _DEPTH_WORTH_SCREENING = 96, 3
_MOST_CANDIDATES = 16
_FAR_SINGLE, _NEGLIGIBLE = 1e30, 1e-15
_BITS_PER_NEPER = 2.0**52 / np.log(2)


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
                    order_pair(tile, i * TILE, (i + d) * TILE)
            if q == p:
                break
            d, q, r = q - p, q // 2, p
        p //= 2


@kernel(fastmath=True)
def _count_up_to(means: NDArray, pivot: float) -> int:
    count, limit = np.int32(0), means.dtype.type(pivot)
    for i in range(len(means)):
        count = np.int32(count + (means[i] <= limit))
    return int(count)


@kernel()
def _neighbours(means: NDArray, pivot: float, far: float) -> tuple[float, float]:
    """Give the greatest mean up to the pivot, and the least above it."""
    limit = means.dtype.type(pivot)
    below, above = neighbours_in_sixteens(means, len(means) // 16, limit, means.dtype.type(far))
    for value in means[len(means) // 16 * 16 :]:
        below, above = (max(below, value), above) if value <= limit else (below, min(above, value))
    return np.float64(below), np.float64(above)


@kernel()
def _midpoint_around(means: Floats, pivot: float) -> float:
    below, above = _neighbours(means, pivot, _FAR)
    return (below + above) / 2


@kernel()
def _search(means: NDArray, pivot: float, step: float, in_logs: bool) -> tuple[float, float, int]:
    """Look for a pivot with half of the means up to it. Counting vectorises; swapping does not.

    ``pivot`` is a guess at the median, and ``step`` at the gap between the means there, or between
    their logarithms. Give a bracket, with equal ends on success, and the count below it.
    """
    half = len(means) // 2
    low, high, n_low, n_high = -np.inf, np.inf, 0, len(means)
    place = place_low = place_high = _bits(pivot) if in_logs else pivot  # bits stand in for logs
    step *= _BITS_PER_NEPER if in_logs else 1
    for _ in range(_COUNTING_PASSES):
        count = _count_up_to(means, pivot)
        if count == half:
            return pivot, pivot, count
        if count < half:
            low, place_low, n_low = pivot, place, count
        else:
            high, place_high, n_high = pivot, place, count
        if low > -np.inf and high < np.inf:
            place = place_low + (place_high - place_low) * (half - n_low) / (n_high - n_low)
        else:
            place, step = place + step * (half - count), 2 * step
        pivot = (
            np.int64(min(max(place, 2.0**52), 2046 * 2.0**52)).view(np.float64)
            if in_logs
            else place
        )
    return low, high, n_low


@kernel(inline="always")
def _bits(value: float) -> float:
    return float(np.float64(value).view(np.int64))


@kernel()
def _median_of_even(
    means: Floats, scratch: Floats, pivot: float, step: float, in_logs: bool
) -> float:
    low, high, n_low = _search(means, pivot, step, in_logs)
    if low == high:
        return _midpoint_around(means, low)
    return _median_between(means, scratch, low, high, len(means) // 2 - n_low)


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

    Most members give a class no chance, and the pairs within add nothing to any weighted mean.
    """
    depths[:] = 0
    for k in range((n + 1) // 2):
        for r in range(TILE):
            depths[r] += (tile[k, r] != centres[r]) | (tile[n - 1 - k, r] != centres[r])
    for r in range(len(order)):
        place = r
        while place and depths[order[place - 1]] > depths[r]:
            order[place], place = order[place - 1], place - 1
        order[place] = r


@kernel()
def _fold_strip(tile: Floats, rows: NDArray, depth: int, folded: Floats, centres: Floats) -> None:
    """Write the centred sums, and below them the differences, of these rows' mirrored entries."""
    n, half = len(tile) - 1, len(tile) // 2
    for place, r in enumerate(rows):
        twice = 2 * centres[r]
        for k in range(depth):
            front, back = tile[k, r], tile[n - 1 - k, r]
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
        halves[j], halves[width + j] = far, -far
    return total / n_pairs, squares / n_pairs


@kernel(inline="always")
def _guess(
    mean: float, mean_square: float, n_pairs: int, is_skewed: bool
) -> tuple[float, float, bool]:
    """Give ``_search`` its start: as for normal means, or for Gamma ones if none is negative."""
    variance = max(mean_square - mean * mean, 0.0)
    if not (is_skewed and mean > 0 and variance > 0.05 * mean * mean):
        return mean, 1.25 * np.sqrt(variance) / n_pairs, False
    spread = min(variance / (mean * mean), 100.0)  # 1 / shape
    share = np.exp(-spread * (0.34 + 0.25 * spread / (spread + 8)))
    return mean * share, np.sqrt(spread * (1.5 + spread)) / n_pairs, True


@kernel()
def _median_of_pairs(halves: Floats, n_pairs: int, scratch: Floats, is_skewed: bool) -> float:
    mean, mean_square = _mirror(halves, n_pairs, _FAR)
    if not mean_square < _FAR:  # only edited draws get here; the selection needs finite means
        return np.nan
    pivot, step, in_logs = _guess(mean, mean_square, n_pairs, is_skewed)
    return _median_of_even(halves, scratch, pivot, step, in_logs)


@kernel(inline="always")
def _one_mean(folded: Floats, place: int, depth: int, weights: Floats, sign: float) -> float:
    half, symmetric, antisymmetric = len(folded) // 2, 0.0, 0.0
    for k in range(depth):
        front, back = weights[k], weights[len(weights) - 1 - k]
        symmetric = multiply_add(folded[k, place], (front + back) * 0.5, symmetric)
        antisymmetric = multiply_add(folded[half + k, place], (front - back) * 0.5, antisymmetric)
    return symmetric + sign * antisymmetric


@kernel()
def _screened_median(
    rough: NDArray, is_skewed: bool, row: tuple, weights: Floats, kept: Floats
) -> float:
    """Find the middle means by their ``rough`` values, and compute only those near it in full.

    Give NaN if there are too many.
    """
    folded, place, depth = row
    error = (depth + 5) * 2.0**-24  # bounds the rounding of a rough mean
    mean, mean_square = _mirror(rough, len(weights), _FAR_SINGLE)
    pivot, step, in_logs = _guess(mean, mean_square, len(weights), is_skewed)
    lower, upper, _ = _search(rough, pivot, step, in_logs)
    if lower == upper:
        lower, upper = _neighbours(rough, lower, _FAR_SINGLE)
    if not -_FAR_SINGLE < lower < upper < _FAR_SINGLE:
        return np.nan
    low, high, width = np.float32(lower - 3 * error), np.float32(upper + 3 * error), len(rough) // 2
    n_kept = 0
    for start in range(0, len(rough), 2 * LANES):
        for i in range(start + first_between(rough, start, low, high), start + 2 * LANES):
            if not low < rough[i] <= high:
                continue
            if n_kept == _MOST_CANDIDATES:
                return np.nan
            pair, sign = (i, 1.0) if i < width else (i - width, -1.0)
            value, slot = _one_mean(folded, place, depth, weights[pair], sign), n_kept
            while slot and kept[slot - 1] > value:
                kept[slot], slot = kept[slot - 1], slot - 1
            kept[slot], n_kept = value, n_kept + 1
    rank = width - _count_up_to(rough, float(low))
    return (kept[rank - 1] + kept[rank]) / 2 if 0 < rank < n_kept else np.nan


@kernel()
def _single_panels(weights: Floats) -> NDArray:
    """Lay the weights out in float32. Give no panel if they are not those of a weighted mean."""
    (n_pairs, n), lanes = weights.shape, 2 * LANES
    half = (n + 1) // 2
    panels = _aligned(-(-n_pairs // lanes), 2 * half * LANES).view(np.float32)
    panels[:] = 0
    for pair in range(n_pairs):
        panel, total = panels[pair // lanes], 0.0
        for k in range(half):
            front, back = weights[pair, k], weights[pair, n - 1 - k]
            total += abs(front) + (abs(back) if 2 * k + 1 < n else 0.0)
            panel[k * lanes + pair % lanes] = _flushed((front + back) * 0.5)
            panel[(half + k) * lanes + pair % lanes] = _flushed((front - back) * 0.5)
        if not total < 1.01:
            return panels[:0]
    return panels


@kernel(inline="always")
def _flushed(value: float) -> float:
    return value if abs(value) > _NEGLIGIBLE else 0.0  # subnormal products are slow


@kernel()
def _multiply_roughly(
    strip: tuple, scales: Floats, single: NDArray, panels: NDArray, rough: NDArray
) -> None:
    """Write S and A for STRIP rows in float32, each scaled so that no value exceeds 1."""
    folded, depth = strip
    half, width, lanes = len(folded) // 2, rough.shape[1] // 2, 2 * LANES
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
    buffer = np.empty(n_rows * width + 8)
    start = -np.intp(buffer.ctypes.data) % 64 // 8
    return buffer[start : start + n_rows * width].reshape((n_rows, width))


@kernel()
def _multiply_strip(
    strip: tuple, weights: Floats, panels: Floats, fold: bool, means: Floats
) -> None:
    """Write S and A for STRIP rows. ``panels`` holds every panel, or only the one in use."""
    folded, depth = strip
    half, width = len(folded) // 2, means.shape[1] // 2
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
    for place, r in enumerate(strip):
        reach = max(tile[len(tile) - 2, r] - centres[r], centres[r] - tile[0, r])
        scales[place] = 1 / reach if reach > 0 else 0


@kernel(inline="always")
def _finish_strip(
    rows: tuple, weights: Floats, work: tuple, flags: tuple, out: Floats
) -> tuple[bool, int]:
    """Move each row from its median to its BMM: by the screen, or else by all its means.

    Tell whether the panels are now folded, and how often the screen failed.
    """
    (tile, centres, depths, strip), (folded, panels, means, rough, scratch) = rows, work
    (screens, are_folded), is_multiplied, n_failures = flags, False, 0
    for place, r in enumerate(strip):
        low, high, shift = tile[0, r], tile[len(tile) - 2, r], np.nan
        if not low < high or np.isnan(out[r]):
            continue
        is_skewed = low == centres[r]
        if screens and not is_multiplied:
            row = folded, place, depths[r]
            shift = _screened_median(rough[place], is_skewed, row, weights, scratch)
            n_failures += np.isnan(shift) and depths[r] >= _DEPTH_WORTH_SCREENING
        if np.isnan(shift):
            if not is_multiplied:
                _multiply_strip((folded, depths[strip[-1]]), weights, panels, not are_folded, means)
                are_folded = is_multiplied = True
            shift = _median_of_pairs(means[place], len(weights), scratch, is_skewed)
        median = centres[r] + shift
        out[r] = median if np.isnan(median) else min(max(median, low), high)
    return are_folded, n_failures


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
    n_panels = -(-n_pairs // LANES)
    panels = _aligned(n_panels if len(rows) > STRIP else 1, 2 * half * LANES)
    tile, folded = _aligned(n + 1, TILE), _aligned(2 * half, STRIP)
    means = _aligned(STRIP, 2 * n_panels * LANES)
    scratch = np.empty(max(2 * n_panels * LANES + 1, _MOST_CANDIDATES))
    tile[:], folded[:], centres = 0, 0, np.empty(TILE)
    depths, order = np.empty(TILE, np.intp), np.empty(TILE, np.intp)
    single_panels = _single_panels(weights if len(rows) >= _ROWS_WORTH_SCREENING else weights[:0])
    scales, single = np.zeros(STRIP), np.empty((2 * half, STRIP), np.float32)
    rough = _aligned(STRIP, 2 * len(single_panels) * LANES).view(np.float32)
    are_folded, n_failures = False, 0
    for start in range(0, len(rows), TILE):
        count, own = _load_tile(rows, start, tile), out[start:]
        _sort_and_centre(tile, count, centres, own)
        if n_pairs == 0:
            continue
        _order_by_depth(tile, n, centres, depths, order[:count])
        for first in range(0, count, STRIP):
            strip = order[first : min(first + STRIP, count)]
            depth = depths[strip[-1]]
            _fold_strip(tile, strip, depth, folded, centres)
            screens = len(single_panels) > 0 and depth >= _DEPTH_WORTH_SCREENING
            screens = screens and 16 * n_failures < 64 + start
            if screens:
                _scale_strip(tile, strip, centres, scales)
                _multiply_roughly((folded, depth), scales, single, single_panels, rough)
            work = folded, panels, means, rough, scratch
            are_folded, failed = _finish_strip(
                (tile, centres, depths, strip), weights, work, (screens, are_folded), own
            )
            n_failures += failed
    return not np.isnan(out).any()
