"""The files that `--out` writes."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tractwise.errors import InputError
from tractwise.report.html import as_page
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


def write_results(fit: Any, folder: Path) -> None:
    saved, coefficients, predictions, report = (folder / name for name in _FILES)
    fit.save(saved)
    write_csv(fit.coefficients, coefficients)
    write_csv(fit.predict().assign(residual=fit.residuals), predictions)
    with replacing(report) as temporary:
        temporary.write_text(as_page(fit._report()), encoding="utf-8")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename_axis([name or "row" for name in table.index.names]).rename(index=_inert)
    with replacing(path) as temporary:
        table.to_csv(temporary)


def _inert(label: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. A number does not."""
    runs = isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if runs and not label[1:].replace(".", "", 1).isdigit() else label
