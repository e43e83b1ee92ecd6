"""Listening to Numba's compiler: to explain the wait, and to stop it at Ctrl-C."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from tractwise.inference.interrupts import heed, postponed


class _Listener(event.Listener):
    def __init__(
        self, on_start: Callable[[Any], Any] | None = None, on_end: Callable[[Any], Any] | None = None
    ) -> None:
        self._on_start, self._on_end = on_start, on_end

    def on_start(self, started: Any) -> None:
        if self._on_start:
            self._on_start(started)

    def on_end(self, ended: Any) -> None:
        if self._on_end:
            self._on_end(ended)


def announced(announce: Callable[[], None]) -> contextlib.AbstractContextManager[Any]:
    """Within this context, call `announce` once if a kernel is not in the cache."""
    waiting = [announce]

    def on_start(started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""  # generated code has none
        if waiting and module.startswith("tractwise"):
            waiting.pop()()

    return event.install_listener("numba:compile", _Listener(on_start))


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Hold Ctrl-C until Numba is between passes. Elsewhere LLVM's callbacks swallow it, and the compilation breaks."""
    busy = global_compiler_lock.is_locked
    with (
        postponed(busy) as deliver,
        event.install_listener("numba:run_pass", _Listener(lambda _: deliver())),
        event.install_listener("numba:compiler_lock", _Listener(on_end=lambda _: busy() or deliver())),
    ):
        yield


event.register("numba:run_pass", _Listener(lambda _: heed()))  # which does nothing outside our tasks
