"""Vector instructions for the inner loops that are written in LLVM's own language, and the Cholesky factor's own.

A map's panels are too small for a BLAS call to pay, and too ragged for the compiler to vectorise.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def repeated(builder: Any, value: Any, lanes: int) -> Any:
    empty, zero = ir.VectorType(value.type, lanes)(None), ir.IntType(32)(0)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, zero), empty, ir.VectorType(zero.type, lanes)(None)
    )


def plus_multiple(builder: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor vector, in one rounding where the processor can."""
    product = builder.fmul(repeated(builder, factor, vector.type.count), vector, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


ROWS, COLUMNS = 8, 4

_INDEX, _VECTOR = ir.IntType(64), ir.VectorType(ir.DoubleType(), ROWS)


@intrinsic
def subtract_tile(_: Any, values: Any, places: Any, source: Any, target: Any, rows: Any, columns: Any) -> Any:
    """Subtract one tile of S S' from the panel T. Both panels are in `values`, column by column.

    `source` is S's (start, height, width), and `target` is T's (start, height, shift): row i of S belongs to
    row `places[shift + i]` of T. `rows` and `columns` are spans of S's rows, cut to the tile's size.
    It reads whole tiles, so `values` needs ROWS spare entries at its end.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, places = (context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1))
        source, (start, height, shift), (top, bottom), (left, right) = (
            cgutils.unpack_tuple(builder, argument) for argument in arguments[2:]
        )

        def place(row: Any) -> Any:
            return builder.zext(builder.load(builder.gep(places, [builder.add(shift, row)])), _INDEX)

        # Rows past the end subtract zero from the first, which is quicker than a loop of uncertain length.
        lanes = [builder.add(top, _INDEX(i)) for i in range(ROWS)]
        down = [place(builder.select(builder.icmp_signed("<", row, bottom), row, top)) for row in lanes]
        numbers = ir.Constant(ir.VectorType(_INDEX, ROWS), list(range(ROWS)))
        inside = builder.icmp_signed("<", numbers, repeated(builder, builder.sub(bottom, top), ROWS))
        for j, product in enumerate(_products(builder, values, source, top, left)):
            across = builder.add(left, _INDEX(j))
            with builder.if_then(builder.icmp_signed("<", across, right)):
                column = builder.gep(values, [builder.add(start, builder.mul(place(across), height))])
                amounts = builder.select(inside, product, _VECTOR(None))
                for i, row in enumerate(down):
                    entry = builder.gep(column, [row])
                    builder.store(builder.fsub(builder.load(entry), builder.extract_element(amounts, _INDEX(i))), entry)
        return context.get_dummy_value()

    triple, pair = types.UniTuple(types.int64, 3), types.UniTuple(types.int64, 2)
    return types.void(values, places, triple, triple, pair, pair), generate


def _products(builder: Any, values: Any, source: Any, top: Any, left: Any) -> list[Any]:
    """The tile of S S' whose corner is (top, left), as a vector for each column."""
    start, height, width = source
    sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(COLUMNS)]
    with cgutils.for_range(builder, width) as loop:
        column = builder.gep(values, [builder.add(start, builder.mul(loop.index, height))])
        strip = builder.load(builder.bitcast(builder.gep(column, [top]), _VECTOR.as_pointer()), align=8)
        for j, total in enumerate(sums):
            scale = builder.load(builder.gep(column, [builder.add(left, _INDEX(j))]))
            builder.store(plus_multiple(builder, builder.load(total), scale, strip), total)
    return [builder.load(total) for total in sums]


STRIP = 4

_STRIP = ir.VectorType(ir.DoubleType(), STRIP)


@intrinsic
def add_strips(_: Any, out: Any, to: Any, factor: Any, values: Any, start: Any, strips: Any) -> Any:
    """Add a multiple of so many strips of `values` to `out`. A strip is STRIP entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with cgutils.for_range(builder, arguments[5]) as loop:
            target, source = (_strip(context, builder, signature, arguments, k, loop.index) for k in (0, 3))
            total = plus_multiple(builder, builder.load(target, align=8), arguments[2], builder.load(source, align=8))
            builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.void(out, types.int64, types.float64, values, types.int64, types.int64), generate


@intrinsic
def scale_strips(_: Any, values: Any, start: Any, factor: Any, strips: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with cgutils.for_range(builder, arguments[3]) as loop:
            own = _strip(context, builder, signature, arguments, 0, loop.index)
            scaled = builder.fmul(builder.load(own, align=8), repeated(builder, arguments[2], STRIP))
            builder.store(scaled, own, align=8)
        return context.get_dummy_value()

    return types.void(values, types.int64, types.float64, types.int64), generate


@intrinsic
def dot_strips(_: Any, one: Any, start: Any, other: Any, other_start: Any, strips: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, flags = cgutils.alloca_once_value(builder, _STRIP(None)), ["contract"]
        with cgutils.for_range(builder, arguments[4]) as loop:
            a, b = (
                builder.load(_strip(context, builder, signature, arguments, k, loop.index), align=8) for k in (0, 2)
            )
            builder.store(builder.fadd(builder.load(total), builder.fmul(a, b, flags=flags), flags=flags), total)
        a, b, c, d = (builder.extract_element(builder.load(total), _INDEX(i)) for i in range(STRIP))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(one, types.int64, other, types.int64, types.int64), generate


def _strip(context: Any, builder: Any, signature: Any, arguments: Any, k: int, number: Any) -> Any:
    """A pointer into the array that is argument k, counted from the place that is the next argument."""
    data = context.make_array(signature.args[k])(context, builder, arguments[k]).data
    place = builder.add(arguments[k + 1], builder.mul(number, _INDEX(STRIP)))
    return builder.bitcast(builder.gep(data, [place]), _STRIP.as_pointer())
