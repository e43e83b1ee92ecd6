"""How kernels are compiled: cached on disk, free of the GIL, and the same to the last digit on every run."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, cast

import numba
from numba.extending import register_jitable

_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}}
_COMPILED = re.compile(rb"@kernel|@inlined|llvmlite")


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function when it is first called."""
    return cast(F, numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(_stamped(function)))


def kernel_of_sums[F: Callable[..., Any]](function: F) -> F:
    """A kernel whose sums may be reordered, so that they vectorise.

    Its inner loops must only read. One that also writes runs as vectors or not depending on where its
    arrays happen to lie, and reordering would then change the last digits from run to run.
    """
    options = _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}
    return cast(F, numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(_stamped(function)))


def kernel_or_python[F: Callable[..., Any]](function: F) -> F:
    """Plain Python when Python calls it, which spares its compilation, and compiled into a kernel that calls it."""
    return cast(F, register_jitable(error_model="numpy")(function))


def merged[F: Callable[..., Any]](function: F) -> F:
    """Part of the one kernel that calls it. Numba would compile all that it calls once more for a kernel of its own."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A kernel on single numbers, which becomes part of the loop that calls it, so that the loop can vectorise."""
    return cast(F, numba.njit(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(_stamped(function)))


@functools.cache
def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function so that a cached kernel can take it as an argument."""
    compiled = numba.cfunc(signature, **_OPTIONS)(_stamped(function))
    compiled._numba_type_ = numba.typeof(compiled)  # or it is worked out again at every call
    return compiled


def _stamped(function: Any) -> FunctionType:
    # Numba names a cache entry after the function and checks only that function's own file, so an
    # edit to a kernel that it calls would leave stale code running.
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{_source_digest()}"
    return copy


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(filter(_COMPILED.search, sources))).hexdigest()[:10]
