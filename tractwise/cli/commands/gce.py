"""`tractwise gce`."""

import contextlib
from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

import tractwise as tw
from tractwise.cli.options import Options, add_data, add_distance_rule, add_output, with_distance_rule
from tractwise.cli.streams import explaining_a_wait, show
from tractwise.errors import InputError

SUMMARY = "fit rare counts or a 0/1 outcome by generalised cross entropy"
_EFFECTS, _COMPARISON = "marginal_effects.csv", "error_structures.csv"
_COMPILING = "still fitting. The first run compiles the solver, which later runs reuse."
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
    inference.add_argument("--covariance", help="sandwich (default), spatial, or hessian for Bhati's own figures")
    inference.add_argument("--kernel", help="for spatial: bartlett (default), parzen or uniform")
    inference.add_argument("--bandwidth", type=float, help="for spatial: a distance, or else steps between neighbours")
    inference.add_argument(
        "--small-sample", action=BooleanOptionalAction, help="correct the sandwich and spatial errors (default yes)"
    )
    inference.add_argument("--compare-errors", action="store_true", help="also compare the error structures by H*")
    add_output(parser)
    parser.epilog = f"--out also writes {_EFFECTS}, and {_COMPARISON} with --compare-errors."


def run(options: Options) -> None:
    from tractwise.cli.output import fit_folder
    from tractwise.cli.running import build_model, fit_and_report
    from tractwise.models.gce.report import comparison_section
    from tractwise.report.text import as_text
    from tractwise.storage.export import write_csv

    model = build_model(tw.GCE, _with_distances(options))
    folder = fit_folder(options, _EFFECTS, _COMPARISON)
    # PyTensor compiles the solver, so the progress bar, which listens for our own kernels, would not hear it.
    with explaining_a_wait(_COMPILING, _PATIENCE) if options.get("progress", True) else contextlib.nullcontext():
        fit_and_report(model, options, folder)
    if "compare_errors" in options:
        comparison = model.compare_errors()
        if folder:
            write_csv(comparison, folder / _COMPARISON)
        show(f"\n{as_text([comparison_section(comparison)])}")


def _with_distances(options: Options) -> Options:
    from tractwise.models.gce.structures import STRUCTURES

    ruled, structure = with_distance_rule(options, "distance"), STRUCTURES.get(options.get("errors", ""))
    if "distance" not in ruled and structure and "distance" in structure.needs:
        raise InputError(f"--errors {options['errors']} needs distances. Give --alpha, or a matrix with --distance.")
    if "distance" in options and "ids" not in options:
        raise InputError("A distance matrix joins the data by id. Name the data's column of ids with --ids.")
    return ruled


def _number_or_name(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text)
    return text
