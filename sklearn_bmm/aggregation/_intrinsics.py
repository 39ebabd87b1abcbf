"""Vector instructions for the kernels, in LLVM's own terms, where it would not find them itself.

An intrinsic is called at compile time with the *types* of its arguments. It returns its signature,
and a function ``generate`` that writes its instructions. ``_kernels.py`` explains tiles, strips and
panels.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8  # weight vectors in a panel
TILE = 24  # rows that are sorted at once
STRIP = 6  # rows that are multiplied at once: their sums fill the registers of AVX2
_DOUBLE = ir.DoubleType()


def _vector_at(builder: Any, array: Any, offset: Any, width: int, element: Any = _DOUBLE) -> Any:
    """Return a pointer to ``width`` elements of an array, from a flat offset on."""
    return builder.bitcast(
        builder.gep(array.data, [offset]), ir.VectorType(element, width).as_pointer()
    )


def _spread(builder: Any, value: Any, width: int) -> Any:
    """Return a vector with this value in every lane."""
    first = builder.insert_element(
        ir.VectorType(value.type, width)(None), value, cgutils.int32_t(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, width)(None))


def _across(builder: Any, combine: Any, vector: Any) -> Any:
    """Reduce a vector's lanes, by halves."""
    while (half := vector.type.count // 2) > 0:
        picks = (
            ir.VectorType(cgutils.int32_t, half)(list(range(at, at + half))) for at in (0, half)
        )
        vector = combine(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, cgutils.int32_t(0))


def _better(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    """Return a where the comparison of a with b holds, and otherwise b."""
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


@intrinsic
def prefetch(_context: Any, address: Any) -> Any:
    """Start to load the cache line at this address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        flags = (0, 2, 1)  # read, L2, data
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[cgutils.int32_t] * 3])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(prefetch, [pointer, *map(cgutils.int32_t, flags)])

    return types.void(types.intp), generate


@intrinsic
def order_pair(_context: Any, tile: Any, first: Any, second: Any) -> Any:
    """Put the lesser of two runs of TILE values at offset ``first``, the greater at ``second``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(tile)(context, builder, arguments[0])
        low, high = (_vector_at(builder, array, offset, TILE) for offset in arguments[1:])
        a, b = builder.load(low, align=8), builder.load(high, align=8)
        builder.store(_better(builder, "<", a, b), low, align=8)
        builder.store(_better(builder, ">", a, b), high, align=8)

    return types.void(tile, types.intp, types.intp), generate


@intrinsic
def multiply(
    _context: Any, tile: Any, start: Any, panels: Any, panel: Any, n: Any, out: Any, at: Any
) -> Any:
    """out[r, at : at + lanes] = sum over k < n of tile[start + k * STRIP + r] * panel's row k.

    It does so for r < STRIP, with twice the lanes in float32. LLVM does not keep such sums in
    registers by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, weights, result = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 5)
        )
        bits = tile.dtype.bitwidth
        element = context.get_value_type(tile.dtype)
        lanes = LANES * 64 // bits
        vector = ir.VectorType(element, lanes)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f{bits}"
        )

        def index(base: Any, k: Any, stride: int, extra: int = 0) -> Any:
            return builder.add(builder.add(base, builder.mul(k, k.type(stride))), k.type(extra))

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(STRIP)]
        with cgutils.for_range(builder, arguments[4]) as loop:
            row = _vector_at(
                builder, weights, index(arguments[3], loop.index, lanes), lanes, element
            )
            row = builder.load(row, align=8)
            for r, total in enumerate(sums):
                value = builder.gep(values.data, [index(arguments[1], loop.index, STRIP, r)])
                spread = _spread(builder, builder.load(value), lanes)
                builder.store(builder.call(multiply_add, [spread, row, builder.load(total)]), total)
        width = builder.extract_value(result.shape, 1)
        for r, total in enumerate(sums):
            target = _vector_at(builder, result, index(arguments[6], width, r), lanes, element)
            builder.store(builder.load(total), target, align=8)

    integer = types.intp
    return types.void(tile, integer, panels, integer, integer, out, integer), generate


@intrinsic
def neighbours_in_sixteens(_context: Any, means: Any, n: Any, pivot: Any, far: Any) -> Any:
    """Do ``_neighbours`` for the first 16 n means. LLVM does not vectorise it by itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(means)(context, builder, arguments[0])
        element = arguments[2].type
        limit, top = (_spread(builder, value, 16) for value in arguments[2:])
        sides = [("<=", ">", builder.fneg(top)), (">", "<", top)]
        nearest = [cgutils.alloca_once_value(builder, start) for *_, start in sides]
        with cgutils.for_range(builder, arguments[1]) as loop:
            offset = builder.mul(loop.index, loop.index.type(16))
            values = builder.load(_vector_at(builder, array, offset, 16, element), align=4)
            for (side, nearer, start), slot in zip(sides, nearest, strict=True):
                on_this_side = builder.select(
                    builder.fcmp_ordered(side, values, limit), values, start
                )
                builder.store(_better(builder, nearer, on_this_side, builder.load(slot)), slot)
        ends = [
            _across(builder, partial(_better, builder, nearer), builder.load(slot))
            for (_, nearer, _), slot in zip(sides, nearest, strict=True)
        ]
        return context.make_tuple(builder, signature.return_type, ends)

    return types.UniTuple(means.dtype, 2)(means, types.intp, means.dtype, means.dtype), generate


@intrinsic
def copy_run(_context: Any, address: Any, tile: Any, target: Any, total: Any) -> Any:
    """Copy TILE values to the offset ``target``, and add their sizes to those at ``total``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(tile)(context, builder, arguments[1])
        copy, sums = (_vector_at(builder, array, offset, TILE) for offset in arguments[2:])
        vector = ir.VectorType(_DOUBLE, TILE)
        values = builder.load(builder.inttoptr(arguments[0], vector.as_pointer()), align=1)
        builder.store(values, copy, align=8)
        sizes = _better(builder, ">", builder.fneg(values), values)  # NaN stays NaN
        builder.store(builder.fadd(builder.load(sums, align=8), sizes), sums, align=8)

    return types.void(types.intp, tile, types.intp, types.intp), generate


@intrinsic
def mirror_panels(_context: Any, halves: Any, n_panels: Any) -> Any:
    """Do ``_mirror`` for whole panels. Give the sum of S, and of the squares of S and A."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(halves)(context, builder, arguments[0])
        element = context.get_value_type(halves.dtype)
        lanes = LANES * 64 // halves.dtype.bitwidth
        width = builder.lshr(array.nitems, array.nitems.type(1))
        sums = [
            cgutils.alloca_once_value(builder, ir.VectorType(element, lanes)(None)) for _ in "ab"
        ]
        with cgutils.for_range(builder, arguments[1]) as loop:
            offset = builder.mul(loop.index, width.type(lanes))
            places = [
                _vector_at(builder, array, at, lanes, element)
                for at in (offset, builder.add(offset, width))
            ]
            s, a = (builder.load(place, align=4) for place in places)
            for place, combine in zip(places, (builder.fadd, builder.fsub), strict=True):
                builder.store(combine(s, a), place, align=4)
            for total, term in zip(
                sums, (s, builder.fadd(builder.fmul(s, s), builder.fmul(a, a))), strict=True
            ):
                builder.store(builder.fadd(builder.load(total), term), total)
        totals = [_across(builder, builder.fadd, builder.load(total)) for total in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(halves.dtype, 2)(halves, types.intp), generate


@intrinsic
def first_between(_context: Any, means: Any, start: Any, low: Any, high: Any) -> Any:
    """Give the place of the first of 16 floats from ``start`` in (low, high], or else 16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(means)(context, builder, arguments[0])
        lanes = 2 * LANES
        values = builder.load(
            _vector_at(builder, array, arguments[1], lanes, ir.FloatType()), align=4
        )
        ends = [_spread(builder, end, lanes) for end in arguments[2:]]
        inside = builder.and_(
            builder.fcmp_ordered(">", values, ends[0]), builder.fcmp_ordered("<=", values, ends[1])
        )
        mask = builder.bitcast(inside, ir.IntType(lanes))
        return builder.zext(builder.cttz(mask, cgutils.false_bit), arguments[1].type)

    return types.intp(means, types.intp, types.float32, types.float32), generate


@intrinsic
def multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Round as ``multiply`` does, on this processor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64"), arguments
        )

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def fold_panel(_context: Any, weights: Any, first: Any, panel: Any) -> Any:
    """Lay LANES weight vectors side by side: their symmetric halves, then the antisymmetric.

    Past the last vector, it repeats that one.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
        )
        count, n = cgutils.unpack_tuple(builder, source.shape)
        integer = n.type
        vector = ir.VectorType(ir.DoubleType(), LANES)
        last = builder.sub(count, integer(1))
        half = builder.udiv(builder.add(n, integer(1)), integer(2))
        numbers = [builder.add(arguments[1], integer(lane)) for lane in range(LANES)]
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
            front = column(k)
            back = column(builder.sub(builder.sub(n, integer(1)), k))
            for row, combine in ((k, builder.fadd), (builder.add(half, k), builder.fsub)):
                place = _vector_at(builder, target, builder.mul(row, integer(LANES)), LANES)
                builder.store(
                    builder.fmul(combine(front, back), vector([0.5] * LANES)), place, align=8
                )

    return types.void(weights, types.intp, panel), generate
