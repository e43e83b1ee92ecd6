"""An executor on which a lost worker costs a retry, not the run."""

import os
import pickle
import secrets
import tempfile
import threading
import traceback
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from tractwise.inference.interrupts import as_task

ATTEMPTS = 4


class Retrying(Executor):
    """Runs tasks on the user's executor, and again when it is the executor that fails and not the task.

    A task must depend on its arguments alone. A pool that has broken for good is replaced by a new one,
    which `shutdown` closes; the user's own executor is left open, and our tasks on it are cancelled.
    """

    def __init__(self, executor: Executor) -> None:
        self._given = self._executor = executor
        self._lock, self._closed = threading.Lock(), False
        self._promises = weakref.WeakSet[Future[Any]]()
        # A pool cannot cancel a task that has started, but its processes can see a folder go.
        local = isinstance(executor, ProcessPoolExecutor)
        self._wanted = tempfile.TemporaryDirectory(prefix="tractwise-") if local else None

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        wanted = self._wanted and self._wanted.name
        # Sent as bytes, arrays arrive as they left. Dask would make them read-only, which kernels refuse.
        task, promise = [cloudpickle.dumps((wanted, function, arguments, options))], Future[Any]()
        self._promises.add(promise)
        promise.add_done_callback(lambda _: task.clear())  # the callbacks form a cycle, and the bytes may be many
        self._attempt(task, promise, 1)
        return promise

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._closed = True
        for promise in list(self._promises):
            promise.cancel()
        if self._wanted:
            self._wanted.cleanup()
        if self._executor is not self._given:
            self._executor.shutdown(wait, cancel_futures=cancel_futures)

    def _attempt(self, task: list[bytes], promise: Future[Any], number: int) -> None:
        executor = self._executor
        try:
            # The token stops a scheduler that remembers its tasks from returning the last failure.
            running = executor.submit(_run, task[0], secrets.token_hex(8))
        except BrokenExecutor as error:
            running = Future()
            running.set_exception(error)

        def on_done(_: Future[Any]) -> None:
            # A pool calls this with its locks held, where a new submission would wait for ever.
            threading.Thread(
                target=self._conclude, args=(task, promise, number, executor, running), daemon=True
            ).start()

        promise.add_done_callback(lambda _: running.cancel())
        running.add_done_callback(on_done)

    def _conclude(
        self, task: list[bytes], promise: Future[Any], number: int, executor: Executor, ran: Future[Any]
    ) -> None:
        try:
            try:
                failed, outcome = pickle.loads(ran.result())
            except Exception as loss:
                if number == ATTEMPTS or promise.cancelled():
                    raise RuntimeError(
                        f"A task was lost {number} times on the executor, last with {loss!r}. Check that its workers "
                        "have enough memory and this version of Tractwise."
                    ) from loss
                if isinstance(loss, BrokenExecutor):
                    self._replace(executor)
                self._attempt(task, promise, number + 1)
                return
        except BaseException as error:  # Ctrl-C reaches a pool's processes too
            failed, outcome = True, error
        if promise.set_running_or_notify_cancel():
            (promise.set_exception if failed else promise.set_result)(outcome)

    def _replace(self, broken: Executor) -> None:
        with self._lock:
            if self._executor is not broken or self._closed:
                return
            size = getattr(broken, "_max_workers", None)
            if isinstance(broken, ProcessPoolExecutor):
                self._executor = ProcessPoolExecutor(size, getattr(broken, "_mp_context", None))
            else:
                self._executor = ThreadPoolExecutor(size)
        if broken is not self._given:
            broken.shutdown(wait=False)
        warnings.warn("A worker died and broke the executor. The work goes on in a new pool.", stacklevel=1)


def _run(task: bytes, _: str) -> bytes:
    """In a worker. The task's own error comes back as a value, which tells it from a lost worker."""
    wanted, function, arguments, options = pickle.loads(task)
    with threadpool_limits(1):
        try:
            return cloudpickle.dumps((False, as_task((lambda: _gone(wanted),), function, *arguments, **options)))
        except Exception as error:
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
            return cloudpickle.dumps((True, error))


def _gone(folder: str | None) -> bool:
    return folder is not None and not os.access(folder, os.F_OK)
