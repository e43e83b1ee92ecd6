"""`tractwise panel`."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tractwise as tw
from tractwise.cli.options import Options, add_data, add_output, add_scheduler, add_seed
from tractwise.cli.streams import show
from tractwise.errors import check_option, check_whole

SUMMARY = "fit the spatio-temporal panel to a table with one row for each area and period"


def add_options(parser: ArgumentParser) -> None:
    add_data(parser)
    model = parser.add_argument_group("model")
    model.add_argument("--time", metavar="COLUMN", required=True, help="the periods, such as 2014-03")
    model.add_argument("--areas", metavar="FILE", help="a table of time-constant columns, or a map, joined by id")
    model.add_argument("--exposure", metavar="COLUMN", help="the size of each area")
    model.add_argument("--initial", help="stationary (default), conditional or unconditional")
    model.add_argument("--period-effects", action="store_true", help="add a shock that all areas share in each period")
    model.add_argument("--family", help="poisson (default), or poisson_gamma with --method mcmc")
    model.add_argument(
        "--priors",
        type=_prior,
        action="append",
        metavar="NAME=PRIOR",
        help="of a parameter or a term, such as 'sigma_e=Exponential(lam=2)'",
    )
    fitting = parser.add_argument_group("fitting")
    fitting.add_argument("--method", help="eis (default), mcmc or nuts")
    fitting.add_argument("--fixed", type=_held, action="append", metavar="NAME=VALUE", help="such as rho=0")
    fitting.add_argument("--draws", type=int, metavar="N", help="importance draws (500), or each chain's (1000)")
    fitting.add_argument("--regressions", help="closed_form (default) or simulated")
    fitting.add_argument("--solver", help="auto (default), direct or iterative")
    fitting.add_argument("--chains", type=int, metavar="N", help="default 4")
    fitting.add_argument("--tune", type=int, metavar="N", help="each chain's warm-up iterations")
    fitting.add_argument("--max-iterations", type=int, metavar="N", help="how long a chain of mcmc may go on")
    fitting.add_argument("--ess", type=int, metavar="N", help="mcmc samples until every estimate has N effective draws")
    add_seed(fitting)
    add_scheduler(fitting)
    add_backtest(add_further_results(parser))
    add_output(parser)


def add_further_results(parser: ArgumentParser, description: str | None = None, elasticities: bool = True) -> Any:
    more = parser.add_argument_group("further results, which --out writes to CSV files of their own", description)
    more.add_argument("--steps", "--forecast", type=int, metavar="N", help="forecast so many periods")
    more.add_argument("--new-data", metavar="FILE", help="the covariates that the forecast needs")
    more.add_argument(
        "--totals", nargs="?", const="", metavar="COLUMN", help="also forecast the total, or each group's"
    )
    if elasticities:
        more.add_argument("--elasticities", metavar="COLUMN", help="the elasticities for this covariate")
    return more


def add_backtest(group: Any) -> None:
    group.add_argument("--backtest", type=int, metavar="N", help="score one-step forecasts of the last N periods")
    group.add_argument("--known", action="append", metavar="COLUMN", help="a covariate that the backtest may foresee")


def run(options: Options) -> None:
    from tractwise.cli.running import build_model, fit_model

    if "ids" not in options:
        raise tw.InputError("A panel needs the column of its areas' ids. Name it with --ids.")
    folder = folder_for(options, ["backtest.csv"])
    options = {"method": "eis"} | completed(options)
    model = build_model(tw.Panel, options)
    _check_further_results(model, options)
    backtest, options = _backtest(model, options)
    report_with_results(lambda: fit_model(model, options), options, folder, backtest)


def folder_for(options: Options, files: list[str], inputs: Sequence[Path] = ()) -> Path | None:
    from tractwise.cli.output import fit_folder

    own = "parameters.csv", "forecast.csv", "totals.csv", "elasticities.csv"
    return fit_folder(options, *own, *files, inputs=inputs)


def report_with_results(fit: Callable[[], Any], options: Options, folder: Path | None, backtest: Any = None) -> Any:
    """Make the fit, and print and write it with the further results that the options ask for."""
    from tractwise.cli.running import report_on
    from tractwise.storage.export import write_tables

    fitted, results = report_on(fit, options, folder, backtest), {}
    if "steps" in options:
        forecast = fitted.forecast_distribution(options["steps"], options.get("new_data"))
        results["forecast"] = forecast.table()
        if "totals" in options:
            results["totals"] = forecast.total(options["totals"] or None).table()
    if "elasticities" in options:
        results["elasticities"] = fitted.elasticities(options["elasticities"])
    if folder:
        write_tables(results | ({"backtest": backtest.forecasts} if backtest else {}), folder)
    for name, table in results.items():
        show(f"\n{name.capitalize()}\n{table.to_string(max_rows=20 if folder else None, float_format='{:.4g}'.format)}")
    return fitted


def completed(options: Options) -> Options:
    """With the tables read, and the values in the forms that Python takes."""
    from tractwise.cli.reading import source
    from tractwise.data.files.tables import read_with_ids_if_any

    if "known" in options and "backtest" not in options:
        raise tw.InputError("--known is an option of --backtest.")
    files = [name for name in ("areas", "new_data") if name in options]
    tables = {name: read_with_ids_if_any(source(options, name), options["ids"]) for name in files}
    defaults = {"steps": 1} if {"new_data", "totals"} & options.keys() else {}
    priors = {"priors": _priors(options["priors"])} if "priors" in options else {}
    return defaults | options | tables | priors | ({"fixed": dict(options["fixed"])} if "fixed" in options else {})


def _check_further_results(model: Any, options: Options) -> None:
    """Whatever can be refused is refused before the fit."""
    from tractwise.models.common.model import specification_of
    from tractwise.models.panel.fits.elasticities import check_covariate

    if "steps" in options:
        check_whole("steps", options["steps"], 1)
        specification_of(model).covariates.future(options["steps"], options.get("new_data"))
    if options.get("totals"):
        specification_of(model).area_column(options["totals"])
    if "elasticities" in options:
        check_covariate(specification_of(model), options["elasticities"])


def _backtest(model: Any, options: Options) -> tuple[Any, Options]:
    """The backtest, if it is asked for, and the options that are left for the fit."""
    from tractwise.cli.running import connected, taken_by
    from tractwise.models.panel.methods import METHODS

    check_option("method", options["method"], METHODS)
    sampled = METHODS[options["method"]].samples
    if "backtest" not in options:
        if options.get("scheduler") and not sampled:
            raise tw.InputError("--scheduler runs chains or backtest windows. Add --method mcmc or --backtest.")
        return None, options
    settings = taken_by(model.backtest, options)
    if sampled:  # those draws are the chains'
        settings.pop("draws", None)
    with connected(options.get("scheduler")) as executor:
        backtest = model.backtest(options["backtest"], **settings, executor=executor)
    return backtest, options if sampled else options | {"scheduler": None}


def _held(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ArgumentTypeError(f"write {text!r} as a name, = and a number, such as rho=0") from None


def _prior(text: str) -> tuple[str, str, dict[str, float]]:
    try:
        if not (found := re.fullmatch(r"(.+)=\s*(\w+)\((.*)\)\s*", text)):
            raise ArgumentTypeError
        return found[1].strip(), found[2], dict(_held(own) for own in found[3].split(",") if own.strip())
    except ArgumentTypeError:
        raise ArgumentTypeError(f"write {text!r} as a name, = and a prior, such as 'x=Normal(mu=0, sigma=1)'") from None


def _priors(given: list[tuple[str, str, dict[str, float]]]) -> dict[str, Any]:
    """A name that is no parameter's is a term's, and `beta` stands for all the terms."""
    from tractwise.models.panel.spec.priors import LAGS, SIGMAS

    priors = {name: tw.Prior(distribution, **values) for name, distribution, values in given}
    own = {name: priors.pop(name) for name in (*LAGS, *SIGMAS, "mu_xi", "psi", "beta") if name in priors}
    if priors and "beta" in own:
        raise tw.InputError("--priors takes one prior for all the terms, as beta, or priors by term, but not both.")
    return own | ({"beta": priors} if priors else {})
