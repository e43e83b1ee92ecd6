"""Ctrl-C: how it reaches work in other threads, when it must wait, and which draws it leaves.

Python raises KeyboardInterrupt in the main thread alone, and cannot stop another. So every task carries signs that
it is no longer wanted, and looks at them in `heed`: between stretches, steps of a search and passes of the compiler.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any

import numpy as np

from tractwise.arrays import Integers

FEWEST_DRAWS = 8  # of a chain, for the diagnostics to be defined
GLANCE = 0.2  # seconds for which a wait may be deaf

type Signs = tuple[Callable[[], bool], ...]

_SIGNS = ContextVar[Signs]("signs", default=())  # one for each task that this code runs within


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
