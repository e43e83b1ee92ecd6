"""The entry point: parse, run one command, and turn bad input into one message and exit status 2."""

import os
import sys
import warnings
from collections.abc import Sequence

from tractwise.cli.parser import build_parser
from tractwise.errors import ConvergenceWarning, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(arguments))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"tractwise: warning: {message}", file=sys.stderr)
            warnings.simplefilter("always", ConvergenceWarning)
            options.pop("run")(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        print(f"tractwise: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("tractwise: interrupted", file=sys.stderr)
        return 130
    return 0
