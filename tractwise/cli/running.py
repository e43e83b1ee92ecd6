"""The steps that commands share: build a model from the options, fit it, and report."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tractwise.cli.cluster import connected
from tractwise.cli.options import Options
from tractwise.cli.output import write_results
from tractwise.cli.reading import with_data
from tractwise.cli.streams import show
from tractwise.inference.interrupts import postponed


def build_model(kind: Any, options: Options) -> Any:
    return kind(**taken_by(kind, with_data(options)))


def fit_and_report(model: Any, options: Options, folder: Path | None) -> Any:
    with connected(options.get("scheduler")) as executor:
        fitted = model.fit(**taken_by(model.fit, options | {"executor": executor}))
    if fitted._interrupted:
        options["interrupted"].set()
    try:
        show(fitted.report() if options.get("full") else fitted)
    finally:
        if folder:
            with postponed():  # Ctrl-C must not cost a fit that is done
                write_results(fitted, folder, "full" in options)
    return fitted


def taken_by(function: Callable[..., Any], options: Options) -> Options:
    return {name: options[name] for name in inspect.signature(function).parameters if name in options}
