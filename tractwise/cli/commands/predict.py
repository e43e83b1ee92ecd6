"""`tractwise predict`."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import tractwise as tw
from tractwise.cli.options import Options, add_reading, add_sizes, flag
from tractwise.cli.streams import show
from tractwise.errors import InputError

SUMMARY = "predict or forecast from a saved fit, or from tables of coefficients and area effects"
_OF_TABLES = ("family", "area_effects", "exposure", "trials", "sigma", "parameters")
_INPUTS = ("model", "data", "weights", "area_effects", "parameters")
_NETCDF = b"\x89HDF"


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="a saved fit (fit.nc), or a table with the columns term and estimate")
    parser.add_argument(
        "data", nargs="?", help="the rows to predict, or the periods to come; by default the fit's own rows"
    )
    parser.add_argument("--steps", type=int, metavar="N", help="for a fit with periods, forecast so many")
    parser.add_argument("--ids", metavar="COLUMN", help="the areas' ids; a saved fit knows its own")
    parser.add_argument("--weights", help="a file of weights for the fitted and the new areas together")
    add_reading(parser)
    tables = parser.add_argument_group("from a table of coefficients")
    tables.add_argument("--family", help="that was fitted, such as poisson_gamma")
    tables.add_argument("--area-effects", metavar="FILE", help="a table with the ids first and a column estimate")
    add_sizes(tables)
    tables.add_argument("--sigma", type=float, help="the sd of the independent error, if the model has one")
    tables.add_argument("--parameters", metavar="FILE", help="a table to read that sd from, such as parameters.csv")
    output = parser.add_argument_group("output", "The predictions go to standard output as CSV.")
    output.add_argument("--out", metavar="FOLDER", help="also write predictions.csv, with every input column")
    output.add_argument("--dbf", action="store_true", help="with --out, also write predictions.dbf")


def run(options: Options) -> None:
    from tractwise.cli.output import formats, out_folder
    from tractwise.cli.reading import source, with_sources
    from tractwise.storage.export import as_csv, beside, write_tables

    suffixes, inputs = formats(options), [source(options, name).path for name in _INPUTS if name in options]
    folder = out_folder(options, [f"predictions.{suffix}" for suffix in suffixes], inputs)
    predict = _from_fit if _is_saved_fit(source(options, "model").path) else _from_tables
    data, predictions = predict(with_sources(options))
    if folder:
        for suffix in suffixes:
            write_tables({"predictions": predictions if data is None else beside(data, predictions)}, folder, suffix)
    show(as_csv(predictions).replace("\r\n", "\n").rstrip("\n"))


def _is_saved_fit(path: Path) -> bool:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        return path.suffix.lower() == ".nc" or file.read(len(_NETCDF)) == _NETCDF


def _from_fit(options: Options) -> tuple[Any, Any]:
    """The data in the order of the predictions, if there are any, and the predictions."""
    from tractwise.models.common.surprises import history_in

    for name in options.keys() & _OF_TABLES:
        raise InputError(f"A saved fit holds its whole model. Leave out {flag(name)}.")
    history = history_in(fit := tw.load(options["model"]))
    if history is None and "steps" in options:
        raise InputError(f"--steps needs a fit with periods, and {options['model']} has none.")
    if "weights" in options and (history or "data" not in options):
        raise InputError("--weights places the new areas of a file of data, for a fit without periods. Leave it out.")
    if history:
        return _forecast(fit, history, options)
    return _new_rows(fit, options) if "data" in options else (None, fit.predict())


def _forecast(fit: Any, history: Any, options: Options) -> tuple[Any, Any]:
    from tractwise.cli.reading import source
    from tractwise.data.files.tables import read_with_ids_if_any
    from tractwise.models.common.forecast_rows import aligned

    _check_ids(history.ids, options)
    data = read_with_ids_if_any(source(options, "data"), history.ids) if "data" in options else None
    predictions = fit.forecast(options["steps"], data) if "steps" in options else fit.predict(data)
    return None if data is None else aligned(history, data, predictions.index), predictions


def _check_ids(ids: str | None, options: Options) -> None:
    from tractwise.data.column_names import folded

    if ids and folded(options.get("ids", ids)) != folded(ids):
        raise InputError(f"The fit's ids are in the column {ids!r}. Rename the data's column, and leave out --ids.")


def _new_rows(fit: Any, options: Options) -> tuple[Any, Any]:
    from tractwise.cli.reading import check_joinable, source
    from tractwise.data.files.tables import read_with_ids_if_any
    from tractwise.models.common.model import specification_of

    _check_ids(ids := specification_of(fit).inputs.id_column, options)
    if ids is None and specification_of(fit).inputs.neighbours is not None:
        check_joinable(options)
    read = tw.read_table if "ids" in options else read_with_ids_if_any
    data = read(source(options, "data"), ids or options.get("ids"))
    labelled = data.set_index(options["ids"], drop=False) if ids is None and "ids" in options else data
    return data, fit.predict(labelled, weights=options.get("weights"))


def _from_tables(options: Options) -> tuple[Any, Any]:
    from tractwise.cli.reading import source
    from tractwise.cli.running import taken_by
    from tractwise.models.regression.coefficient_tables import predict

    if "data" not in options or "steps" in options:
        raise InputError("A table of coefficients predicts the rows of a file of data, and takes no --steps.")
    if "family" not in options:
        raise InputError("A table of coefficients does not say which model it is from. Name it with --family.")
    data = tw.read_table(source(options, "data"), options.get("ids"))
    given = {"data": data} | ({"parameters": source(options, "parameters")} if "parameters" in options else {})
    return data, predict(source(options, "model"), **taken_by(predict, options | given))
