"""`tractwise gce`."""

import contextlib
import sys
import threading
from argparse import ArgumentParser
from collections.abc import Iterator
from typing import Any

import tractwise as tw
from tractwise.cli.options import Options, add_data, add_distance_rule, add_output, flag
from tractwise.errors import InputError

SUMMARY = "fit rare counts or a 0/1 outcome by generalised cross entropy"
_EFFECTS, _COMPARISON = "marginal_effects.csv", "error_structures.csv"
_PATIENCE = 8  # seconds


def add_options(parser: ArgumentParser) -> None:
    add_data(parser)
    model = parser.add_argument_group("model")
    model.add_argument(
        "--errors", help="none, noisy, heteroskedastic (default), contiguity, local_distance or global_distance"
    )
    model.add_argument("--trials", type=_number_or_name, help="a number or a column (default 3 times the top count)")
    for source, points in (("signal", "0 1"), ("error", "-1 1")):
        several: dict[str, Any] = {"nargs": "+", "type": _number_or_name, "metavar": "N"}
        model.add_argument(
            f"--{source}-support", **several, help=f"the values of one trial's {source} (default {points})"
        )
        model.add_argument(f"--{source}-prior", **several, help="their probabilities (default equal)")
    model.add_argument("--area-prior", metavar="COLUMN", help="prior weights of the areas' errors (default equal)")
    distances = add_distance_rule(parser, "the source of the distances")
    distances.add_argument(
        "--distance", metavar="FILE", help="or a square table, with ids in its header and first column"
    )
    inference = parser.add_argument_group("inference")
    inference.add_argument("--covariance", help="hessian (default), sandwich or spatial")
    inference.add_argument("--kernel", help="for spatial: bartlett (default), parzen or uniform")
    inference.add_argument("--bandwidth", type=float, help="for spatial: a distance, or else steps between neighbours")
    inference.add_argument("--compare-errors", action="store_true", help="also compare the error structures by H*")
    add_output(parser)
    parser.epilog = f"--out also writes {_EFFECTS}, and {_COMPARISON} with --compare-errors."


def run(options: Options) -> None:
    from tractwise.cli.output import out_folder
    from tractwise.cli.running import build_model, fit_and_report, show
    from tractwise.report.gce import comparison_section
    from tractwise.report.text import as_text
    from tractwise.results.export import write_csv

    model, comparing = build_model(tw.GCE, _with_rule(options)), "compare_errors" in options
    folder = out_folder(options, [_EFFECTS, _COMPARISON])
    with _explaining_a_wait(options.get("progress", True)):
        fit = fit_and_report(model, options)
    if folder:
        write_csv(fit.marginal_effects(), folder / _EFFECTS)
    if comparing:
        comparison = model.compare_errors()
        if folder:
            write_csv(comparison, folder / _COMPARISON)
        show(f"\n{as_text([comparison_section(comparison)])}")


@contextlib.contextmanager
def _explaining_a_wait(shown: bool) -> Iterator[None]:
    notice = "Still fitting. The first run compiles the solver, which later runs reuse."
    timer = threading.Timer(_PATIENCE, lambda: print(notice, file=sys.stderr))
    if shown:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _with_rule(options: Options) -> Options:
    from tractwise.cli.running import taken_by

    rule = taken_by(tw.weights.Distance, options)
    if "distance" not in options:
        if not rule and options.get("errors") in ("local_distance", "global_distance"):
            raise InputError(
                f"--errors {options['errors']} needs distances. Give --alpha, or a matrix with --distance."
            )
        return options | {"distance": tw.weights.Distance(**rule)} if rule else options
    if rule:
        raise InputError(f"--distance is used as it is, so leave out {flag(next(iter(rule)))}.")
    if "ids" not in options:
        raise InputError("A distance matrix joins the data by id. Name the data's column of ids with --ids.")
    return options


def _number_or_name(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text)
    return text
