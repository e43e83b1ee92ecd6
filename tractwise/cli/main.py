"""The entry point: parse, run one command, and turn bad input into one message and exit status 2."""

import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence

from tractwise.cli.parser import build_parser
from tractwise.cli.streams import silence, tell
from tractwise.errors import ConvergenceWarning, InputError

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        # The libraries' imports make many objects that are never garbage. Sweeping them, as they load and again at
        # exit, would take a fifth of a small fit's time.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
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
