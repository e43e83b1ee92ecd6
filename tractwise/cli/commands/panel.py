"""`tractwise panel`."""

from argparse import ArgumentParser, ArgumentTypeError

import tractwise as tw
from tractwise.cli.options import Options, add_data, add_output, add_scheduler, add_seed

SUMMARY = "fit the spatio-temporal panel to a table with one row for each area and period"


def add_options(parser: ArgumentParser) -> None:
    add_data(parser)
    model = parser.add_argument_group("model")
    model.add_argument("--time", metavar="COLUMN", required=True, help="the periods, such as 2014-03")
    model.add_argument("--areas", metavar="FILE", help="a table of time-constant columns, or a map, joined by id")
    model.add_argument("--exposure", metavar="COLUMN", help="the size of each area")
    model.add_argument("--initial", help="conditional (default) or unconditional")
    fitting = parser.add_argument_group("fitting")
    fitting.add_argument("--method", help="eis (default), mcmc or nuts")
    fitting.add_argument("--fixed", type=_held, action="append", metavar="NAME=VALUE", help="such as rho=0")
    fitting.add_argument("--draws", type=int, metavar="N", help="importance draws (500), or each chain's (1000)")
    fitting.add_argument("--regressions", help="closed_form (default) or simulated")
    fitting.add_argument("--solver", help="auto (default), direct or iterative")
    fitting.add_argument("--chains", type=int, metavar="N", help="default 4")
    fitting.add_argument("--tune", type=int, metavar="N", help="each chain's warm-up iterations")
    add_seed(fitting)
    add_scheduler(fitting)
    more = parser.add_argument_group("further results, which --out writes to CSV files of their own")
    more.add_argument("--steps", type=int, metavar="N", help="forecast so many periods")
    more.add_argument("--new-data", metavar="FILE", help="the covariates that the forecast needs")
    more.add_argument("--elasticities", metavar="COLUMN", help="the elasticities for this covariate")
    more.add_argument("--backtest", type=int, metavar="N", help="score one-step forecasts of the last N periods")
    more.add_argument("--known", action="append", metavar="COLUMN", help="a covariate that the backtest may foresee")
    add_output(parser)


def run(options: Options) -> None:
    from tractwise.cli.cluster import connected
    from tractwise.cli.output import out_folder
    from tractwise.cli.reading import source
    from tractwise.cli.running import build_model, fit_and_report, show, taken_by
    from tractwise.data.tables import read_with_ids_if_any
    from tractwise.errors import check_option, check_whole
    from tractwise.models.panel.methods import METHODS
    from tractwise.results.export import write_csv
    from tractwise.results.panel.elasticities import check_covariate

    if "ids" not in options:
        raise tw.InputError("A panel needs the column of its areas' ids. Name it with --ids.")
    if "known" in options and "backtest" not in options:
        raise tw.InputError("--known is an option of --backtest.")
    out_folder(options)  # the fit's own files, as a backtest runs before it
    folder = out_folder(options, ("parameters.csv", "forecast.csv", "elasticities.csv", "backtest.csv"))
    tables = {
        name: read_with_ids_if_any(source(options, name), options["ids"])
        for name in ("areas", "new_data")
        if name in options
    }
    options |= {"fixed": dict(options["fixed"])} if "fixed" in options else {}
    model = build_model(tw.Panel, options | tables)
    steps, new_data = options.get("steps", 1 if "new_data" in tables else None), tables.get("new_data")
    if steps is not None:  # whatever can be refused is refused before the fit
        check_whole("steps", steps, 1)
        model._spec.covariates.future(steps, new_data)
    if "elasticities" in options:
        check_covariate(model._spec, options["elasticities"])
    check_option("method", options.get("method", "eis"), METHODS)
    settings = taken_by(model.backtest, options)
    sampled, backtest = options.get("method", "eis") != "eis", None
    if sampled:  # those draws are the chains'
        settings.pop("draws", None)
    if "backtest" in options:
        with connected(options.get("scheduler")) as executor:
            backtest = model.backtest(options["backtest"], **settings, executor=executor)
    if not sampled and options.pop("scheduler", None) and backtest is None:
        raise tw.InputError("--scheduler runs chains or backtest windows. Add --method mcmc or --backtest.")
    fit, results = fit_and_report(model, options), {}
    if steps is not None:
        results["forecast"] = fit.forecast(steps, new_data)
    if "elasticities" in options:
        results["elasticities"] = fit.elasticities(options["elasticities"])
    if folder:
        write_csv(fit.parameters, folder / "parameters.csv")
        for name, table in (results | ({"backtest": backtest.forecasts} if backtest else {})).items():
            write_csv(table, folder / f"{name}.csv")
    for name, table in results.items():
        show(f"\n{name.capitalize()}\n{table.to_string(max_rows=20 if folder else None, float_format='{:.4g}'.format)}")
    if backtest:
        show(f"\n{backtest}")


def _held(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ArgumentTypeError(f"write {text!r} as a name, = and a number, such as rho=0") from None
