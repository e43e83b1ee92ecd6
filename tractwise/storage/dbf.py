"""A table as a DBF file. Its fields have types, so text stays text with no mark."""

import errno
import struct
import tempfile
import unicodedata
import warnings
from itertools import count
from pathlib import Path

import pandas as pd

from tractwise.errors import InputError, first_few, warn_of
from tractwise.storage.atomic_writing import replacing

_NAME, _SMALLEST = 10, 1e-9  # bytes; the least number that keeps six of its digits


def write(table: pd.DataFrame, path: Path) -> None:
    """With a .cpg file beside it, which says that its text is UTF-8."""
    check_free(path)
    names = _short_names([str(name) for name in (*table.index.names, *table.columns)], table.index.nlevels)
    table = table.reset_index(allow_duplicates=True)
    if changed := [f"{old} as {new}" for old, new in zip(table.columns, names, strict=True) if str(old) != new]:
        warn_of([f"DBF names are short, so {path.name} has {first_few(changed, 20)}."])
    table = table.set_axis(names, axis=1)
    if "estimate" in table and pd.to_numeric(table["estimate"], "coerce").abs().between(0, _SMALLEST, "neither").any():
        warn_of([f"DBF keeps 15 decimals, so the smallest estimates in {path.name} lose digits."])
    table = table.astype({name: "str" for name, kind in table.dtypes.items() if kind.kind not in "biuf"})
    with replacing(path) as temporary:
        temporary.write_bytes(_encoded(table, path))
    with replacing(path.with_suffix(".cpg")) as temporary:
        temporary.write_bytes(b"UTF-8")


def check_free(path: Path) -> None:
    for shapes in filter(Path.exists, (path.with_suffix(".shp"), path.with_suffix(".SHP"))):
        raise InputError(f"Writing {path} would replace the table of the shapefile {shapes}. Choose another folder.")


def _encoded(table: pd.DataFrame, path: Path) -> bytes:
    import pyogrio

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        written = Path(folder) / "table.dbf"
        try:
            pyogrio.write_dataframe(table, written, driver="ESRI Shapefile", encoding="UTF-8")
        except RuntimeError as error:
            with written.open("ab") as file:  # if the disk is to blame, this raises the system's own error
                file.write(bytes(2**16))
            raise InputError(f"{path} cannot be written as DBF: {error}. Use CSV.") from None
        content = written.read_bytes()
    if not _is_whole(content, *table.shape):  # on a full disk GDAL blames the values, and carries on
        raise OSError(errno.ENOSPC, f"No space left in {tempfile.gettempdir()}")
    for warning in caught:
        warn_of([str(warning.message)], warning.category)
    return content


def _is_whole(content: bytes, rows: int, fields: int) -> bool:
    *stated, width = struct.unpack_from("<IHH", content.ljust(12), 4)
    header = 32 * (fields + 1) + 1
    return stated == [rows, header] and width > 0 and len(content) >= header + rows * width


def _short_names(names: list[str], labels: int) -> list[str]:
    """Names that differ whatever their case and accents.

    Those that fit choose first, and among them the leading `labels` and then the last columns, which are our own.
    """
    plain = [name.strip().replace(":", "_") or "field" for name in names]  # or GDAL would, after we had compared them
    order = [*range(labels), *reversed(range(labels, len(names)))]
    taken, chosen = set[str](), dict[int, str]()
    for place in sorted(order, key=lambda place: _cut(plain[place], "") != names[place]):
        candidates = (_cut(plain[place], f"_{number}" if number else "") for number in count())
        chosen[place] = next(short for short in candidates if _folded(short) not in taken)
        taken.add(_folded(chosen[place]))
    return [chosen[place] for place in range(len(names))]


def _cut(name: str, ending: str) -> str:
    return name.encode()[: _NAME - len(ending)].decode(errors="ignore").rstrip() + ending


def _folded(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
