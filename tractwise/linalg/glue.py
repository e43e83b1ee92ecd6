"""Functions that join kernels together."""

from collections.abc import Callable
from typing import Any, cast

from numba.extending import register_jitable


def kernel_or_python[F: Callable[..., Any]](function: F) -> F:
    """Plain Python when Python calls it, which spares its compilation, and compiled into a kernel that calls it."""
    return cast(F, register_jitable(error_model="numpy")(function))
