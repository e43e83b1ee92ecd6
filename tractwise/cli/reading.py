"""The files that a command names, read with the options that apply to all of them."""

from typing import Any

import tractwise as tw
from tractwise.cli.options import Options
from tractwise.data.files.source import Source
from tractwise.errors import InputError
from tractwise.weights.contiguity import CONTIGUITY
from tractwise.weights.formats import FORMATS

_SETTLING = ("encoding", "decimal", "dates")


def source(options: Options, name: str) -> Source:
    return Source.of(options[name], **{option: options.get(option) for option in _SETTLING})


def with_sources(options: Options) -> Options:
    """The options, with the paths that a model reads for itself made to carry the reading options."""
    if "tolerance" in options:
        if options.get("weights") not in CONTIGUITY:
            raise InputError("--tolerance is an option of --weights queen and --weights rook.")
        options = options | {"weights": tw.weights.Contiguity(options["weights"], options["tolerance"])}
    names = [name for name in ("weights", "distance", "area_effects") if isinstance(options.get(name), str)]
    return options | {name: source(options, name) for name in names if options[name] not in CONTIGUITY}


def with_data(options: Options) -> Options:
    """`with_sources`, and the table itself as `data`."""
    options = with_sources(options)
    check_joinable(options)
    if isinstance(options.get("areas"), str):
        options = options | {"areas": source(options, "areas")}
    return options | {"data": tw.read_table(source(options, "data"), options.get("ids"))}


def check_joinable(options: Options) -> None:
    """GeoDa's and ArcGIS's files name their own column of ids, or else number the rows."""
    weights: Any = options.get("weights")
    if "ids" not in options and isinstance(weights, Source) and weights.path.suffix.lower() not in FORMATS:
        raise InputError("A weights file joins the data by id. Name the data's column of ids with --ids.")
