"""The steps that commands share: build a model from the options, fit it, and report."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from tractwise.cli.cluster import connected
from tractwise.cli.options import Options
from tractwise.cli.output import out_folder, write_results
from tractwise.cli.reading import with_data
from tractwise.cli.streams import silence
from tractwise.inference.interrupts import postponed
from tractwise.results.inference_data import was_interrupted


def build_model(kind: Any, options: Options) -> Any:
    return kind(**taken_by(kind, with_data(options)))


def fit_and_report(model: Any, options: Options) -> Any:
    folder = out_folder(options)
    with connected(options.get("scheduler")) as executor:
        fitted = model.fit(**taken_by(model.fit, options | {"executor": executor}))
    if hasattr(fitted, "idata") and was_interrupted(fitted.idata):
        options["interrupted"].set()
    try:
        show(fitted.report() if options.get("full") else fitted)
    finally:
        if folder:
            with postponed():  # Ctrl-C must not cost a fit that is done
                write_results(fitted, folder, "full" in options)
    return fitted


def show(result: Any) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(str(result).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader has had enough, but the files are still wanted
        silence(sys.stdout)


def taken_by(function: Callable[..., Any], options: Options) -> Options:
    return {name: options[name] for name in inspect.signature(function).parameters if name in options}
