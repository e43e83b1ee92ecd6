"""The entry point: parse, run one command, and turn bad input into one message and exit status 2."""

import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from tractwise.cli.parser import build_parser
from tractwise.cli.streams import silence, tell
from tractwise.errors import ConvergenceWarning, InputError

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """With no `arguments` it is the command itself, and the process is its own."""
    status = _run(arguments)
    lingering = sum(not thread.daemon for thread in threading.enumerate()) > 1
    if status == _INTERRUPTED and arguments is None and lingering:
        # Every file is closed. An ordinary exit would wait for threads that are inside a kernel or the compiler.
        os._exit(status)
    return status


def _run(arguments: Sequence[str] | None) -> int:
    interrupted = threading.Event()  # set when Ctrl-C has left a partial fit, with which the command goes on
    try:
        options = vars(build_parser().parse_args(arguments))
        options["interrupted"] = interrupted
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            warnings.simplefilter("always", ConvergenceWarning)
            if arguments is None:
                _load_libraries()
            options.pop("run")(options)
    except BrokenPipeError:
        silence(sys.stdout)
    except InputError as error:
        tell(f"error: {error}")
        return 2
    except OSError as error:
        tell(f"error: {error.strerror if error.strerror and not error.filename else error}")
        return 1
    except KeyboardInterrupt:
        tell("interrupted")
        return _INTERRUPTED
    if interrupted.is_set():
        tell("interrupted, so these results are incomplete")
        return _INTERRUPTED
    return 0


def _load_libraries() -> None:
    """Imports make many objects that are never garbage, so no sweep need visit them: not now, later or at exit."""
    gc.disable()
    import_module("tractwise.cli.running")
    gc.freeze()
    gc.set_threshold(50_000)  # for the libraries that load later
    gc.enable()
    atexit.register(gc.freeze)
