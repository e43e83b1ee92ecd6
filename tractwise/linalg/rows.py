"""Sparse matrices for kernels, and the product of one of their rows with many columns."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel
from tractwise.linalg.vector_instructions import plus_multiple

_LANES = (16, 4, 1)  # columns that are summed together, for as long as so many are left


class Sparse(NamedTuple):
    start: Integers
    column: Integers
    value: Floats

    @classmethod
    def of(cls, matrix: sp.sparray) -> "Sparse":
        rows = sp.csr_array(matrix)
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.astype(float))

    def matrix(self) -> sp.csr_array:
        return sp.csr_array((self.value, self.column, self.start), shape=(len(self.start) - 1,) * 2)


@kernel
def add_filtered(out: Floats, scale: float, W: Sparse, rho: float, x: Floats) -> None:
    """out += scale (I - rho W) x."""
    for i in range(len(out)):
        add_row(out, i, scale, -scale * rho, W, x)


@intrinsic
def add_row(_: Any, out: Any, i: Any, own: Any, scale: Any, matrix: Any, x: Any) -> Any:
    """out[i] += own x[i] + scale matrix[i] x, where `x` may be `out`.

    Written as loops, the sums would go through memory at each of the row's entries. Here they stay in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, index = arguments[1], arguments[1].type
        target, source = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 5))
        start, column, value = (
            context.make_array(kind)(context, builder, part)
            for kind, part in zip(matrix, cgutils.unpack_tuple(builder, arguments[4]), strict=True)
        )

        def entry(kind: Any, array: Any, place: Any) -> Any:
            return builder.load(cgutils.get_item_pointer(context, builder, kind, array, [place]))

        def add_columns(first: Any, vector: Any) -> None:
            def address(kind: Any, array: Any, place: Any) -> Any:
                pointer = cgutils.get_item_pointer(context, builder, kind, array, [place, first])
                return builder.bitcast(pointer, vector.as_pointer())

            total = cgutils.alloca_once_value(builder, vector(None))
            with cgutils.for_range_slice(builder, begin, end, index(1)) as (k, _):
                term = builder.load(address(x, source, entry(matrix[1], column, k)), align=8)
                builder.store(plus_multiple(builder, builder.load(total), entry(matrix[2], value, k), term), total)
            place, itself = address(out, target, row), builder.load(address(x, source, row), align=8)
            kept = plus_multiple(builder, builder.load(place, align=8), arguments[2], itself)
            builder.store(plus_multiple(builder, kept, arguments[3], builder.load(total)), place, align=8)

        begin, end = (entry(matrix[0], start, builder.add(row, index(k))) for k in (0, 1))
        done, width = index(0), builder.extract_value(target.shape, 1)
        for lanes in _LANES if out.layout == x.layout == "C" else (1,):
            whole = builder.and_(width, index(-lanes))
            with cgutils.for_range_slice(builder, done, whole, index(lanes)) as (first, _):
                add_columns(first, ir.VectorType(ir.DoubleType(), lanes))
            done = whole
        return context.get_dummy_value()

    if not out.dtype == x.dtype == types.float64:
        return None
    return types.void(out, types.int64, types.float64, types.float64, matrix, x), generate
