"""Standard output and error, whose reader may go away: Ctrl-C ends every program of a pipeline."""

import os
import sys
from typing import TextIO


def tell(message: object) -> None:
    try:
        print(f"tractwise: {message}", file=sys.stderr, flush=True)
    except BrokenPipeError:
        silence(sys.stderr)


def silence(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
