"""The inner loop of the Cholesky factorisation, in vector instructions.

A map's panels are too small for a BLAS call to pay, and too ragged for the compiler to vectorise.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

ROWS, COLUMNS = 8, 4


@intrinsic
def tile_product(_: Any, values: Any, down: Any, across: Any, stride: Any, depth: Any, out: Any) -> Any:
    """out[j ROWS + i] = sum over k < depth of values[down + k stride + i] values[across + k stride + j].

    It always reads a whole tile, so `values` needs ROWS spare entries at its end.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 5))
        vector = ir.VectorType(ir.DoubleType(), ROWS)
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), ROWS), None)
        empty = ir.Constant(vector, None)

        def address(data: Any, start: Any, shift: int = 0) -> Any:
            return builder.gep(data, [builder.add(start, start.type(shift))])

        sums = [cgutils.alloca_once_value(builder, empty) for _ in range(COLUMNS)]
        with cgutils.for_range(builder, arguments[4]) as loop:
            step = builder.mul(loop.index, arguments[3])
            strip = builder.bitcast(address(source, builder.add(arguments[1], step)), vector.as_pointer())
            strip = builder.load(strip, align=8)
            for j, total in enumerate(sums):
                scale = builder.load(address(source, builder.add(arguments[2], step), j))
                spread = builder.shuffle_vector(
                    builder.insert_element(empty, scale, ir.IntType(32)(0)), empty, lane_zero
                )
                product = builder.fmul(strip, spread, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for j, total in enumerate(sums):
            place = builder.bitcast(address(target, ir.IntType(64)(j * ROWS)), vector.as_pointer())
            builder.store(builder.load(total), place, align=8)
        return context.get_dummy_value()

    return types.void(values, types.int64, types.int64, types.int64, types.int64, out), generate
