"""Tables written as CSV and as DBF."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from tractwise.errors import InputError, first_few
from tractwise.results.files import replacing

_DBF_NAME, _DBF_SMALLEST = 10, 1e-9  # bytes; the least number that keeps six of its digits


def beside(data: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Every column of the data but its shapes, and then the results, which keep their names and their index."""
    columns = pd.DataFrame(data).loc[:, data.dtypes.astype(str) != "geometry"].set_axis(results.index)
    columns = columns.drop(columns=[results.index.name], errors="ignore")
    renamed = {name: f"{name}_input" for name in columns.columns.intersection(results.columns)}
    return pd.concat([columns.rename(columns=renamed), results], axis=1)


def as_csv(table: pd.DataFrame) -> str:
    table = _labelled(table).rename(index=_inert, columns=_inert)
    return str(table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert)).to_csv())


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(as_csv(table), encoding="utf-8", newline="")


def write_dbf(table: pd.DataFrame, path: Path) -> None:
    """With a .cpg file beside it, which says that its text is UTF-8."""
    import pyogrio

    table = _labelled(table).reset_index(allow_duplicates=True)
    names = _short_names([str(name) for name in table.columns])
    if changed := [f"{old} as {new}" for old, new in zip(table.columns, names, strict=True) if str(old) != new]:
        warnings.warn(f"DBF names are short, so {path.name} has {first_few(changed, 20)}.", stacklevel=2)
    if "estimate" in table and table["estimate"].abs().between(0, _DBF_SMALLEST, "neither").any():
        warnings.warn(f"DBF keeps 15 decimals, so the smallest estimates in {path.name} lose digits.", stacklevel=2)
    table = table.set_axis(names, axis=1)
    table = table.astype({name: "str" for name, kind in table.dtypes.items() if kind.kind not in "biuf"})
    with tempfile.TemporaryDirectory() as folder:
        try:
            pyogrio.write_dataframe(
                table, written := Path(folder) / "table.dbf", driver="ESRI Shapefile", encoding="UTF-8"
            )
        except RuntimeError as error:
            raise InputError(f"{path} cannot be written as DBF: {error}. Use CSV.") from None
        for suffix in (".dbf", ".cpg"):
            with replacing(path.with_suffix(suffix)) as temporary:
                temporary.write_bytes(written.with_suffix(suffix).read_bytes())


WRITERS = {"csv": write_csv, "dbf": write_dbf}


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis([name or "row" for name in table.index.names])


def _short_names(names: list[str]) -> list[str]:
    """Names that differ whatever their case. The last columns, which are our own, have first choice."""
    taken, chosen = set[str](), list[str]()
    for name in reversed(names):
        suffixes = (f"_{number}" if number else "" for number in range(len(names) + 1))
        candidates = (name.encode()[: _DBF_NAME - len(end)].decode(errors="ignore") + end for end in suffixes)
        chosen.insert(0, next(short for short in candidates if short.lower() not in taken))
        taken.add(chosen[0].lower())
    return chosen


def _inert(label: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. A number does not."""
    runs = isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if runs and not label[1:].replace(".", "", 1).isdigit() else label
