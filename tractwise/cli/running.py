"""The steps that commands share: build a model from the options, fit it here or on a Dask cluster, and report."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from tractwise.cli.options import Options
from tractwise.cli.output import write_results
from tractwise.cli.reading import with_data
from tractwise.cli.streams import show
from tractwise.errors import InputError
from tractwise.inference.interrupts import finish, sparing
from tractwise.models.common.fit import is_incomplete
from tractwise.models.common.outputs import found_in, report_of

_PATIENCE = 10  # seconds


def build_model(kind: Any, options: Options) -> Any:
    return kind(**taken_by(kind, with_data(options)))


def fit_and_report(model: Any, options: Options, folder: Path | None) -> Any:
    return report_on(partial(fit_model, model, options), options, folder)


def fit_model(model: Any, options: Options) -> Any:
    with connected(options.get("scheduler")) as executor:
        fitted = model.fit(**taken_by(model.fit, options | {"executor": executor}))
        finish()
    return fitted


def report_on(fit: Callable[[], Any], options: Options, folder: Path | None, backtest: Any = None) -> Any:
    """Ctrl-C must not cost a fit that is done, so it ends the command only once the files are written."""
    with sparing() as ending:
        fitted = fit()
        if is_incomplete(fitted):
            options["interrupted"].set()
        found, asked = None, {name: options[name] for name in ("steps", "new_data", "elasticities") if name in options}
        try:
            if asked or backtest or "full" in options:
                found = found_in(fitted, **asked, backtest=backtest)
            show(report_of(fitted, found, "full" in options) if found else fitted)
        finally:
            if folder:
                write_results(fitted, folder, "full" in options, found)
    if ending.held:
        raise KeyboardInterrupt
    return fitted


def taken_by(function: Callable[..., Any], options: Options) -> Options:
    return {name: options[name] for name in inspect.signature(function).parameters if name in options}


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Executor | None]:
    """The executor of the scheduler at this address, if there is an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that `dask scheduler` prints."
        ) from None
    with contextlib.closing(client):
        yield client.get_executor()
