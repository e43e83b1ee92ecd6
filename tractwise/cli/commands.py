"""What each command does."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tractwise as tw
from tractwise.cli.output import check_folder, write_results
from tractwise.data.examples import north_carolina
from tractwise.errors import InputError

type Options = dict[str, Any]


def fit(options: Options) -> None:
    _fit_and_report(_model(tw.Regression, options), options)


def demo(options: Options) -> None:
    print("Sudden infant deaths in North Carolina's counties, 1974-78 (Cressie 1993, from libpysal).\n")
    model = tw.Regression(
        "deaths ~ nonwhite_pct",
        north_carolina(),
        spatial="car",
        weights="queen",
        ids="county",
        exposure="births",
    )
    _fit_and_report(model, {"seed": 1} | options)


def _model(kind: Any, options: Options) -> Any:
    if "ids" not in options and options.get("weights", "queen") not in ("queen", "rook"):
        raise InputError("A weights file joins the data by id. Name the data's column of ids with --ids.")
    data = tw.read_table(options["data"], options.get("ids"), encoding=options.get("encoding"))
    return kind(**_taken_by(kind, options | {"data": data}))


def _fit_and_report(model: Any, options: Options) -> None:
    folder = Path(options["out"]) if "out" in options else None
    if folder:
        check_folder(folder, [Path(options[name]) for name in ("data", "weights") if name in options])
    fitted = model.fit(**_taken_by(model.fit, options))
    try:
        encoding = sys.stdout.encoding or "utf-8"
        print(str(fitted).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    finally:  # a closed pipe must not cost the files
        if folder:
            write_results(fitted, folder)


def _taken_by(function: Callable[..., Any], options: Options) -> Options:
    return {name: options[name] for name in inspect.signature(function).parameters if name in options}


COMMANDS: dict[str, Callable[[Options], None]] = {"fit": fit, "demo": demo}
