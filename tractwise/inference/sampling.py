"""What every sampler is asked and returns, and the threads and progress bar that it runs with."""

import contextlib
import math
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from tractwise.arrays import Floats
from tractwise.diagnostics.convergence import LEAST_ESS, has_converged, shortfall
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
from tractwise.linalg.threads import cores

_COMPILING = "Compiling for this machine. This takes up to a minute, and happens once."
_LONGEST_RUN = 32  # iterations for each draw kept
_FIRST_LOOK, _ROOM = 2, 2  # draws for each effective one that is asked for: before the first look, and kept at least
_FEWEST_TO_JUDGE = 100  # draws of a chain


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    tune: int | None  # None leaves it to the engine
    max_iterations: int
    seed: int
    executor: Executor | None
    ess: int | None = None  # at which to stop, if not at the end of `draws`

    @classmethod
    def checked(
        cls,
        draws: int,
        chains: int,
        tune: int | None,
        max_iterations: int | None,
        seed: Any,
        executor: Any,
        ess: int | None = None,
    ) -> "Settings":
        check_whole("draws", draws, FEWEST_DRAWS)
        check_whole("chains", chains, 1)
        if tune is not None:
            check_whole("tune", tune, 1)
        if ess is not None:
            check_whole("ess", ess, 1)
            draws = max(draws, -(-_ROOM * ess // chains))
            if max_iterations is not None:
                check_whole("max_iterations", max_iterations, FEWEST_DRAWS)
                draws = min(draws, max_iterations)
        max_iterations = _LONGEST_RUN * draws if max_iterations is None else max_iterations
        check_whole("max_iterations", max_iterations, draws)
        check_executor(executor)
        seed = checked_seed(seed)
        return cls(int(draws), int(chains), tune and int(tune), int(max_iterations), seed, executor, ess and int(ess))

    @property
    def first_draws(self) -> int:
        """Of each chain, before the first look at the diagnostics."""
        if self.ess is None:
            return self.draws
        return min(max(math.ceil(_FIRST_LOOK * self.ess / self.chains), _FEWEST_TO_JUDGE), self.draws)

    def growth(self, variables: Iterable[Floats], unmixed: bool = False) -> float:
        """How many times as long to run the chains that gave these draws: 1 if they pass, or could hardly ever."""
        if self.ess is None:
            can_pass = self.chains * self.draws >= 1.5 * LEAST_ESS
            return 2.0 if can_pass and (unmixed or not has_converged(variables)) else 1.0
        short = max(shortfall(variables, self.ess), 2.0 * unmixed)
        return 1.0 if short <= 1 else min(max(1.1 * short, 1.3), 2.0)  # an early R-hat overstates the need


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
    asked_ess: int | None = None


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


def side_by_side[T](function: Callable[[Any], T], items: Iterable[Any], worthwhile: bool = True) -> list[T]:
    """`function` of each item, on a thread for each core if that is `worthwhile`. It is for a fit's own set-up."""
    if not worthwhile or cores() == 1:
        return [function(item) for item in items]
    with Threads(None, cores()) as pool:
        futures = [pool.submit(function, item) for item in items]
        return [first_done([future]).pop().result() for future in futures]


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
