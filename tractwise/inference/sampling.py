"""What every sampler is asked and returns, and the threads and progress bar that it runs with."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from tractwise.arrays import Floats
from tractwise.errors import InputError, check_whole
from tractwise.inference import compiling
from tractwise.inference.interrupts import (
    FEWEST_DRAWS,
    Threads,
    finish,
    first_done,
    heed,
    require_enough,
)
from tractwise.inference.retrying import Retrying

_COMPILING = "Compiling for this machine. This takes up to a minute, and happens once."
_LONGEST_RUN = 32  # iterations for each draw kept


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    tune: int | None  # None leaves it to the engine
    max_iterations: int
    seed: int
    executor: Executor | None

    @classmethod
    def checked(
        cls, draws: int, chains: int, tune: int | None, max_iterations: int | None, seed: Any, executor: Any
    ) -> "Settings":
        check_whole("draws", draws, FEWEST_DRAWS)
        check_whole("chains", chains, 1)
        if tune is not None:
            check_whole("tune", tune, 1)
        max_iterations = _LONGEST_RUN * draws if max_iterations is None else max_iterations
        check_whole("max_iterations", max_iterations, draws)
        check_executor(executor)
        return cls(int(draws), int(chains), tune and int(tune), int(max_iterations), checked_seed(seed), executor)


def checked_seed(seed: Any) -> int:
    """The user's seed or a fresh one, which the report shows so that any fit can be repeated."""
    if seed is None:
        return secrets.randbelow(10**9)
    check_whole("seed", seed, 0)
    return int(seed)


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        hint = " For Dask, pass client.get_executor()." if hasattr(executor, "get_executor") else ""
        raise InputError(f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}.{hint}")


@dataclass(frozen=True)
class Draws:
    """Arrays whose first two axes are chain and draw."""

    variables: dict[str, Floats]
    statistics: dict[str, Any]
    tune: int
    thin: int = 1
    interrupted: bool = False
    unthinned: dict[str, Floats] | None = None  # more draws of the coefficients and parameters, if the rest are large
    unmixed: int = 0  # values of the effects, where the sampler has reason to check those


@contextlib.contextmanager
def workers(executor: Executor | None, tasks: int) -> Iterator[Executor]:
    """The caller's executor, or a thread for each core. BLAS gets one thread, or its pools would fight ours.

    A task whose worker dies is run again, so it must depend on its arguments alone. Leaving the context stops
    the tasks. A fit within one is never cut short: it ends whole, or raises KeyboardInterrupt.
    """
    pool: Executor
    if executor is None or isinstance(executor, ThreadPoolExecutor):  # a thread cannot die alone
        pool = Threads(executor, min(tasks, cores()))
    else:
        pool = Retrying(executor)
    with threadpool_limits(1), pool:
        yield pool


def run_tasks[T](
    function: Callable[..., T],
    tasks: Sequence[Sequence[Any]],
    executor: Executor | None,
    bar: "Bar",
    enough: int | None = None,
) -> list[T]:
    """`function(*task)` for each task, in their order, run on `workers`. The bar advances by one for each.

    Ctrl-C stops them all. If `enough` is given and so many have finished, it returns those and raises nothing.
    """
    results = dict[int, T]()
    try:
        with workers(executor, max(len(tasks), 1)) as pool:
            pending = {pool.submit(function, *task): place for place, task in enumerate(tasks)}
            while pending:
                for future in first_done(pending):
                    results[pending.pop(future)] = future.result()
                    bar.advance(1)
            if enough is not None:
                finish()
    except KeyboardInterrupt:
        if enough is None:
            raise
        require_enough(len(results), enough)
    return [results[place] for place in sorted(results)]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Bar:
    """A progress bar on standard error. Where that is no terminal, each phase prints one line.

    Every long computation reports to one, so it is also where Ctrl-C is heard.
    """

    def __init__(self, shown: bool) -> None:
        console = Console(stderr=True)
        if console.is_jupyter and not find_spec("ipywidgets"):  # without which rich can only print complaints
            console = Console(stderr=True, force_jupyter=False, force_terminal=False)
        live = shown and (console.is_terminal or console.is_jupyter)
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        self._progress = Progress(*columns, console=console, transient=True, disable=not live, redirect_stdout=False)
        self._task = self._progress.add_task("", total=None)
        self._live, self._plain = live, shown and not live
        self._contexts = contextlib.ExitStack()

    def __enter__(self) -> "Bar":
        self._contexts.enter_context(compiling.interruptible())
        if self._live:
            self._contexts.enter_context(self._progress)
        if self._live or self._plain:
            self._contexts.enter_context(compiling.announced(lambda: self._say(_COMPILING)))
        return self

    def __exit__(self, failure: Any, *_: object) -> None:
        if failure is None:
            finish()
        self._contexts.close()

    def _say(self, text: str) -> None:
        self._progress.console.print(text, highlight=False, markup=False, soft_wrap=True)

    def phase(self, description: str, total: int | None = None) -> None:
        self._progress.reset(self._task, description=description, total=total)
        if self._plain:
            self._say(description)

    def advance(self, amount: int) -> None:
        heed()
        self._progress.advance(self._task, amount)

    def reach(self, completed: int) -> None:
        self._progress.update(self._task, completed=completed)
