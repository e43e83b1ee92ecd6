"""Vector instructions for the inner loops that are written in LLVM's own language."""

from typing import Any

from llvmlite import ir


def repeated(builder: Any, value: Any, lanes: int) -> Any:
    empty, zero = ir.VectorType(value.type, lanes)(None), ir.IntType(32)(0)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, zero), empty, ir.VectorType(zero.type, lanes)(None)
    )


def plus_multiple(builder: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor vector, in one rounding where the processor can."""
    product = builder.fmul(repeated(builder, factor, vector.type.count), vector, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])
