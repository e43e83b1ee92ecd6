"""Standard output and error, whose reader may go away: Ctrl-C ends every program of a pipeline."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import TextIO


def show(result: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(str(result).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader has had enough, but the files are still wanted
        silence(sys.stdout)


def tell(message: object) -> None:
    try:
        print(f"tractwise: {message}", file=sys.stderr, flush=True)
    except BrokenPipeError:
        silence(sys.stderr)


@contextlib.contextmanager
def explaining_a_wait(message: str, seconds: float) -> Iterator[None]:
    """Tell the message if the block takes that long."""
    timer = threading.Timer(seconds, tell, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def silence(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
