"""The files that `--out` writes."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tractwise.cli.options import Options
from tractwise.errors import InputError
from tractwise.report.document import Report
from tractwise.report.html import as_page
from tractwise.results.export import write_csv
from tractwise.results.files import replacing

_FILES = ("fit.nc", "coefficients.csv", "predictions.csv", "report.html")


def check_folder(folder: Path, inputs: Sequence[Path], files: Sequence[str] = _FILES) -> None:
    """Find out before fitting whether the results can be written, and would replace no input."""
    for path in (folder / name for name in files):
        if path.is_dir() or (path.exists() and any(source.exists() and path.samefile(source) for source in inputs)):
            raise InputError(f"--out would replace {path}, which is an input or a folder. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another with --out.") from None


def formats(options: Options) -> list[str]:
    if "dbf" in options and "out" not in options:
        raise InputError("--dbf needs a folder to write to. Name one with --out.")
    return ["csv", "dbf"] if "dbf" in options else ["csv"]


def write_results(fit: Any, folder: Path) -> None:
    saved, coefficients, predictions, report = (folder / name for name in _FILES)
    fit.save(saved)
    if hasattr(fit, "export"):
        fit.export(folder)
    else:
        write_csv(fit.coefficients, coefficients)
        write_csv(fit.predict().assign(residual=fit.residuals), predictions)
    write_page(fit._report(), report)


def write_page(report: Report, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(as_page(report), encoding="utf-8")
