"""`tractwise demo`."""

from argparse import ArgumentParser

import tractwise as tw
from tractwise.cli.options import Options, add_output, add_seed
from tractwise.cli.streams import show

SUMMARY = "fit a Poisson-Gamma-CAR model to infant deaths in North Carolina"


def add_options(parser: ArgumentParser) -> None:
    add_seed(parser)
    add_output(parser, names=False)


def run(options: Options) -> None:
    from tractwise.cli.output import fit_folder
    from tractwise.cli.running import fit_and_report
    from tractwise.models.regression.fits.base import EXPORTS

    folder = fit_folder(options, *(f"{name}.csv" for name in EXPORTS))
    show("Sudden infant deaths in North Carolina's counties, 1974-78 (Cressie 1993, from libpysal).\n")
    model = tw.Regression(
        "deaths ~ nonwhite_pct",
        tw.example("north_carolina"),
        spatial="car",
        weights="queen",
        ids="county",
        exposure="births",
        names="name",
    )
    fit_and_report(model, {"seed": 1} | options, folder)
