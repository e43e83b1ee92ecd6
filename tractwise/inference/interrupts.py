"""Ctrl-C: how it reaches work in other threads, when it must wait, and which draws it leaves.

Python raises KeyboardInterrupt in the main thread alone, and cannot stop another. So every task carries signs that
it is no longer wanted, and looks at them in `heed`: between stretches, steps of a search and passes of the compiler.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractwise.arrays import Integers

FEWEST_DRAWS = 8  # of a chain, for the diagnostics to be defined
GLANCE = 0.2  # seconds for which a wait may be deaf

type Signs = tuple[Callable[[], bool], ...]

_SIGNS = ContextVar[Signs]("signs", default=())  # one for each task that this code runs within


@dataclass
class Ending:
    """Of a fit: whether its long work is done, and whether a Ctrl-C has been held since."""

    reached: bool = False
    held: bool = False


_ENDING = ContextVar[Ending | None]("ending", default=None)
_FINISHING = "Finishing the fit, so that it is not lost. Press Ctrl-C again to give it up."


def heed() -> None:
    """Stop here if whoever asked for this task has stopped waiting for it."""
    if any(unwanted() for unwanted in _SIGNS.get()):
        raise KeyboardInterrupt


def as_task[T](signs: Signs, function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
    token = _SIGNS.set(signs)
    try:
        heed()
        return function(*arguments, **options)
    finally:
        _SIGNS.reset(token)


def require_enough(finished: int, least: int) -> None:
    """Let an interrupt go on if it left too little to keep. Within a task it always does: a loop takes whole fits."""
    if finished < least or _SIGNS.get():
        raise KeyboardInterrupt from None
    finish()


def usable(lengths: Integers) -> tuple[Integers, int]:
    """The chains, and the length to cut them to, that keep the most draws of an interrupted run."""
    rows = int(max(lengths, key=lambda own: (own >= FEWEST_DRAWS) * own * np.sum(lengths >= own), default=0))
    require_enough(rows, FEWEST_DRAWS)
    return np.flatnonzero(lengths >= rows), rows


def first_done[T](futures: Collection[Future[T]]) -> set[Future[T]]:
    while not (done := wait(futures, GLANCE, FIRST_COMPLETED).done):
        heed()
    return done


class Threads(Executor):
    """The caller's threads, which stay open, or so many of our own. Leaving the context stops the tasks."""

    def __init__(self, given: ThreadPoolExecutor | None, size: int) -> None:
        self._pool, self._own, self._left = given or ThreadPoolExecutor(size), given is None, threading.Event()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        return self._pool.submit(as_task, (*_SIGNS.get(), self._left.is_set), function, *arguments, **options)

    def __exit__(self, failure: Any, *_: object) -> None:
        self._left.set()
        if self._own:  # a kernel cannot be stopped, so a failure leaves it to end by itself
            self._pool.shutdown(wait=failure is None, cancel_futures=True)


@contextlib.contextmanager
def sparing() -> Iterator[Ending]:
    """Once `finish` is called in this context, one Ctrl-C is held and raises nothing. A second does."""
    usual, outer = signal.getsignal(signal.SIGINT), _ENDING.get()
    if outer or threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield outer or Ending()
        return

    def on_signal(*arguments: Any) -> None:
        if ending.held or not ending.reached:
            usual(*arguments)
            return
        ending.held = True
        with contextlib.suppress(OSError, RuntimeError):  # the signal may have come in the middle of a write
            print(_FINISHING, file=sys.stderr)

    token = _ENDING.set(ending := Ending())
    try:
        signal.signal(signal.SIGINT, on_signal)
        yield ending
    finally:
        _ENDING.reset(token)
        signal.signal(signal.SIGINT, usual)


def finish(done: bool = True) -> None:
    """Say that a fit's long work is done, or that it goes on after all, which a Ctrl-C held meanwhile then stops."""
    if (ending := _ENDING.get()) and not _SIGNS.get():
        ending.reached = done
        if ending.held and not done:
            ending.held = False
            raise KeyboardInterrupt


@contextlib.contextmanager
def postponed(busy: Callable[[], bool] = lambda: True) -> Iterator[Callable[[], None]]:
    """A Ctrl-C that comes while `busy` waits for the context's end, or for a call of its value. A second does not."""
    usual, held = signal.getsignal(signal.SIGINT), list[Any]()
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield lambda: None
        return

    def deliver() -> None:
        if held and threading.current_thread() is threading.main_thread():
            held.clear()
            usual(signal.SIGINT, None)

    def on_signal(*_: Any) -> None:
        held.append(True)
        if len(held) > 1 or not busy():
            deliver()

    signal.signal(signal.SIGINT, on_signal)
    try:
        yield deliver
    finally:
        signal.signal(signal.SIGINT, usual)
    deliver()
