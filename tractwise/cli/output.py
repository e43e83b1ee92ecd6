"""The files that `--out` writes."""

from collections.abc import Sequence
from pathlib import Path

from tractwise.cli.options import Options
from tractwise.errors import InputError
from tractwise.models.common.findings import Found
from tractwise.models.common.fit import Fit
from tractwise.models.common.outputs import AREA_FILES, write_folder
from tractwise.storage.atomic_writing import check_writable
from tractwise.storage.dbf import check_free

_SAVED, _REPORT = "fit.nc", "report.html"
_FILES = (_SAVED, "coefficients.csv", "predictions.csv", *AREA_FILES, _REPORT)
_INPUT_FILES = ("data", "weights", "areas", "distance", "new_data")
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def fit_folder(options: Options, *more: str, inputs: Sequence[Path] = ()) -> Path | None:
    """`out_folder` for the files that every fit writes, and these."""
    return out_folder(options, list(dict.fromkeys([*more, *_FILES])), inputs)


def out_folder(options: Options, files: Sequence[str], inputs: Sequence[Path] = ()) -> Path | None:
    """The folder of --out, if any, once it is known that these files can be written there and replace no input."""
    if "out" not in options:
        return None
    named = [Path(options[name]) for name in _INPUT_FILES if isinstance(options.get(name), str)]
    _check_folder(folder := Path(options["out"]), [*inputs, *named], files)
    return folder


def _check_folder(folder: Path, inputs: Sequence[Path], files: Sequence[str]) -> None:
    paths = [folder / name for name in files]
    tables = [path for path in paths if path.suffix == ".dbf"]
    paths += [table.with_suffix(".cpg") for table in tables]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        existing = [path for path in paths if path.exists()]
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another with --out.") from None
    sources = [part for source in inputs for part in _parts(source) if part.exists()]
    for path in (path for path in existing if any(map(path.samefile, sources))):
        raise InputError(f"--out would replace {path}, which is an input. Choose another folder.")
    for table in tables:
        check_free(table)
    for path in paths:
        check_writable(path)


def _parts(source: Path) -> list[Path]:
    """An input, and the files that are read along with it."""
    if source.suffix.lower() not in _SHAPEFILE:
        return [source]
    suffixes = (*_SHAPEFILE, *map(str.upper, _SHAPEFILE))
    return [source, *(path.with_suffix(suffix) for path in (source, source.resolve()) for suffix in suffixes)]


def formats(options: Options) -> list[str]:
    if "dbf" in options and "out" not in options:
        raise InputError("--dbf needs a folder to write to. Name one with --out.")
    return ["csv", "dbf"] if "dbf" in options else ["csv"]


def write_results(fit: Fit, folder: Path, full: bool, found: Found | None = None) -> None:
    fit.save(folder / _SAVED)
    write_folder(fit, folder, folder / _REPORT, full, found)
