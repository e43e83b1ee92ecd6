"""Arrays whose references are not counted.

Numba counts every array of a tuple, atomically, each time that the tuple is handed to a kernel. For a target of some
sixty arrays and a small map, that costs as much as the arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def borrowed(_: Any, value: Any) -> Any:
    """The same tuple, for a kernel that Python called with it and that returns no part of it."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def without_owner(kind: Any, own: Any) -> Any:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, own)
                array.meminfo = ir.Constant(array.meminfo.type, None)
                return array._getvalue()
            for k, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
                own = builder.insert_value(own, without_owner(member, builder.extract_value(own, k)), k)
            return own

        return without_owner(value, arguments[0])

    return value(value), generate
