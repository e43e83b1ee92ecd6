"""What the benchmarks share: a process for each measurement, the prototypes, and Markdown tables."""

import contextlib
import functools
import importlib
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numba

from benchmarks.datasets import SHARED


def in_new_process[T](function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The function's result, and its process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak[T](function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    return function(*arguments), peak_gb()


def peak_gb() -> float:
    if sys.platform == "linux":  # where getrusage starts from the peak of the parent process
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


@dataclass
class Stopwatch:
    seconds: float = math.nan


@contextlib.contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    """Its `seconds` are set when the block ends."""
    watch, began = Stopwatch(), time.perf_counter()
    yield watch
    watch.seconds = time.perf_counter() - began


def timed(job: Callable[[], Any]) -> float:
    with stopwatch() as watch:
        job()
    return watch.seconds


def sketch(name: str) -> Any:
    """Import a prototype. Its caches go to a temporary folder, so that nothing is written beside it."""
    sys.path.insert(0, str(SHARED / "prototypes"))
    with (
        mock.patch.object(numba.config, "CACHE_DIR", _scratch().name),
        mock.patch.object(sys, "dont_write_bytecode", True),
    ):
        return importlib.import_module(name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def table(rows: Iterable[Mapping[str, Any]]) -> str:
    return "\n".join(_lines(rows))


def print_table(rows: Iterable[Mapping[str, Any]]) -> None:
    """Print each row as soon as it is ready."""
    print()
    for line in _lines(rows):
        print(line, flush=True)


def _lines(rows: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    for number, row in enumerate(rows):
        if number == 0:
            yield f"| {' | '.join(row)} |\n|{'---|' * len(row)}"
        yield f"| {' | '.join(map(str, row.values()))} |"
