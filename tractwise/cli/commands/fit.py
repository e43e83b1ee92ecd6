"""`tractwise fit`."""

import json
from argparse import ArgumentParser, ArgumentTypeError
from typing import Any

import tractwise as tw
from tractwise.cli.commands import panel
from tractwise.cli.options import (
    Options,
    add_data,
    add_distance_rule,
    add_output,
    add_rows,
    add_scheduler,
    add_seed,
    add_sizes,
    flag,
    with_distance_rule,
    with_rows,
)

SUMMARY = "fit a regression to a table with a row for each area, or for each of its periods and strata"
_FURTHER = {"steps": "forecast", "totals": "totals", "backtest": "backtest"}  # options, and the files that they add


def add_options(parser: ArgumentParser) -> None:
    add_data(parser)
    model = parser.add_argument_group("model")
    model.add_argument(
        "--family", help="normal, poisson, quasi_poisson, poisson_gamma (default), poisson_lognormal or binomial"
    )
    model.add_argument(
        "--spatial",
        help="bym2, icar, leroux, car or sar for area effects, or lag to lag a normal outcome; default none",
    )
    model.add_argument("--method", help="mcmc (default), nuts, slice, block or ml")
    add_sizes(model)
    add_rows(model)
    model.add_argument("--zero-inflated", action="store_true", help="allow for zeros that could not have been more")
    model.add_argument("--priors", help="crimestat; by default they are weak and scaled to the data")
    model.add_argument("--negative-rho", action="store_true", help="give rho the prior Uniform(-1, 1)")
    model.add_argument("--continuous", action="store_true", help="let poisson_gamma take amounts that are not whole")
    model.add_argument("--independent-error", action="store_true", help="a normal error in a grouped binomial")
    time = parser.add_argument_group("space and time")
    time.add_argument("--time", metavar="COLUMN", help="the periods, which must be evenly spaced")
    time.add_argument("--temporal", help="rw1, rw2, ar1 or iid, for an effect that all areas share in each period")
    time.add_argument("--interaction", help="I, II, III or IV (Knorr-Held's), or ar1 for area effects that evolve")
    add_distance_rule(parser)
    likelihood = parser.add_argument_group("maximum likelihood (--method ml)")
    likelihood.add_argument("--select", help="backward or forward, for stepwise selection of the terms")
    likelihood.add_argument("--p-to-remove", type=float, metavar="P", help="for backward (default 0.01)")
    likelihood.add_argument("--p-to-enter", type=float, metavar="P", help="for forward (default 0.01)")
    sampling = parser.add_argument_group("sampling")
    sampling.add_argument("--draws", type=int, metavar="N", help="kept from each chain (default 1000)")
    sampling.add_argument("--chains", type=int, metavar="N", help="default 4")
    sampling.add_argument("--tune", type=int, metavar="N", help="each chain's warm-up iterations")
    sampling.add_argument("--max-iterations", type=int, metavar="N", help="a chain's cap (default 32 times the draws)")
    sampling.add_argument("--ess", type=int, metavar="N", help="sample until every estimate has N effective draws")
    add_seed(sampling)
    add_scheduler(sampling)
    scheme = parser.add_argument_group("CrimeStat's scheme (--method slice)")
    scheme.add_argument("--iterations", type=int, metavar="N", help="of each chain, with its burn-in (default 25000)")
    scheme.add_argument("--burn-in", type=int, metavar="N", help="default 5000")
    scheme.add_argument("--start", type=_start, help='ml, or JSON such as \'{"beta": [4.5, 0.3], "rho": 0.9}\'')
    blocks = parser.add_argument_group("block sampling (--method block)")
    blocks.add_argument("--blocks", type=int, metavar="N", help="default 25")
    blocks.add_argument("--block-size", type=int, metavar="N", help="records in a block, on average (default 400)")
    blocks.add_argument("--block-shape", metavar="SHAPE", help="random (default) or compact")
    blocks.add_argument("--block-method", metavar="METHOD", help="mcmc (default) or slice")
    panel.add_backtest(panel.add_further_results(parser, "They need --time.", elasticities=False))
    add_output(parser)
    parser.add_argument("--full", action="store_true", help="print the full report, not only the headlines")
    parser.add_argument("--dbf", action="store_true", help="with --out, write the tables as DBF too")
    parser.epilog = "--out also writes parameters.csv, area_effects.csv, and any effects.csv or impacts.csv."


def _start(text: str) -> Any:
    try:
        return text if text.isalpha() else json.loads(text)
    except ValueError as error:
        raise ArgumentTypeError(f"it is neither ml nor JSON ({error})") from None


def run(options: Options) -> None:
    from tractwise.cli.output import fit_folder, formats
    from tractwise.cli.running import build_model, fit_model
    from tractwise.models.common.model import specification_of
    from tractwise.models.regression.fits.base import EXPORTS

    names = [*EXPORTS, "by_area", *["impacts"] * (options.get("spatial") == "lag")]
    tables = [f"{name}.{suffix}" for name in names for suffix in formats(options)]
    if "negative_rho" in options:
        if "priors" in options or "spatial" not in options:
            raise tw.InputError(
                "--negative-rho changes a spatial model's default priors. Pass --spatial, and no --priors."
            )
        options = options | {"priors": {"rho": tw.Prior("Uniform", lower=-1, upper=1)}}
    options = _with_further_results(options)
    model = build_model(tw.Regression, with_rows(with_distance_rule(options)))
    if (spec := specification_of(model)).effects not in ((), (spec.spatial,)):
        tables += [f"effects.{suffix}" for suffix in formats(options)]
    folder = fit_folder(options, *tables, *(f"{name}.csv" for own, name in _FURTHER.items() if own in options))
    _check_further_results(spec.inputs, options)
    fit = panel.report_with_results(lambda: fit_model(model, options), options, folder, _backtest(model, options))
    if "dbf" in options:
        fit.export(folder, "dbf")


def _with_further_results(options: Options) -> Options:
    for name in (name for name in (*_FURTHER, "new_data", "known") if name in options):
        if not {"time", "ids"} <= options.keys():
            raise tw.InputError(
                f"{flag(name)} needs the columns of periods and of ids. Name them with --time and --ids."
            )
        if options.get("method") in ("ml", "block"):
            raise tw.InputError(f"{flag(name)} needs a fit's draws. Leave out --method {options['method']}.")
    # The model reads the table of areas for itself, and its priors are not written as a panel's are.
    return options | panel.completed({name: own for name, own in options.items() if name not in ("areas", "priors")})


def _check_further_results(inputs: Any, options: Options) -> None:
    """Whatever can be refused is refused before the fit."""
    from tractwise.models.common.new_rows import read_new_rows
    from tractwise.models.common.periods import area_column, rows_to_come

    if "steps" in options:
        read_new_rows(inputs, rows_to_come(inputs, options["steps"], options.get("new_data")), None, True)
    if options.get("totals") and options["totals"] not in inputs.strata:
        area_column(inputs, options["totals"])


def _backtest(model: Any, options: Options) -> Any:
    from tractwise.cli.running import connected, taken_by

    if "backtest" not in options:
        return None
    with connected(options.get("scheduler")) as executor:
        return model.backtest(options["backtest"], **taken_by(model.backtest, options), executor=executor)
