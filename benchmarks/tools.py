"""What the benchmarks share: a process for each measurement, and Markdown tables."""

import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def in_new_process[T](function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The function's result, and its process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak[T](function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    result = function(*arguments)
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def print_table(rows: Iterable[Mapping[str, Any]]) -> None:
    """Print each row as soon as it is ready."""
    for number, row in enumerate(rows):
        if number == 0:
            print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)
