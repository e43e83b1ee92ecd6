"""What a saved fit is checked for before any library reads it: damage, and pointers to other files.

Each check raises ValueError, which says what it found.
"""

import json
import re
import zlib
from pathlib import Path
from typing import Any

import pyarrow

_SEAL, _DIGITS = b"tractwise crc32 ", 8
_PIECE = 2**24  # bytes
_BEST_COMPRESSION = 1100  # that deflate can reach, should someone have repacked the file
_PATH = re.compile(r"(^|[=@,])\"?(\.{0,2}[/\\]|~|[a-z]:[/\\]|[a-z]+://)", re.IGNORECASE)


def seal(content: bytes) -> bytes:
    """A checksum to append. HDF5 ignores what follows its own end, and drops it when a program edits the file."""
    return _seal(zlib.crc32(content))


def _seal(checksum: int) -> bytes:
    return _SEAL + b"%0*x" % (_DIGITS, checksum)


def check_seal(path: Path) -> None:
    length = max(path.stat().st_size - len(_SEAL) - _DIGITS, 0)
    with path.open("rb") as file:
        file.seek(length)
        if not (found := file.read()).startswith(_SEAL):
            return
        file.seek(checksum := 0)
        for start in range(0, length, _PIECE):
            checksum = zlib.crc32(file.read(min(_PIECE, length - start)), checksum)
    if found != _seal(checksum):
        raise ValueError("its bytes have changed since it was saved")


def check_contained(file: Any) -> None:
    """HDF5 lets a name or an array stand for the contents of another file, and an array claim any size."""
    import h5py

    links = dict[str, Any]()
    file.visititems_links(links.__setitem__)
    if linked := [name for name, link in links.items() if not isinstance(link, h5py.HardLink)]:
        raise ValueError(f"{linked[0]} is a link, which could lead outside the file")
    for name in links:
        if not isinstance(array := file[name], h5py.Dataset):
            continue
        if array.external or array.is_virtual:
            raise ValueError(f"{name} takes its values from outside the file")
        if array.nbytes > _BEST_COMPRESSION * file.id.get_filesize():
            raise ValueError(f"{name} claims more values than the file can hold")


def check_table(schema: pyarrow.Schema) -> None:
    """pandas takes a time zone, and PROJ a coordinate system, from any file that a table's metadata name."""
    if "dateutil/" in json.dumps([schema.pandas_metadata, list(map(str, schema.types))]):
        raise ValueError("a table takes its time zone from outside the file")
    shapes = json.loads((schema.metadata or {}).get(b"geo", "{}")).get("columns", {})
    for crs in filter(None, (column.get("crs") for column in shapes.values())):
        if not isinstance(crs, dict) or crs.keys() & {"init", "proj"} or _names_a_file(crs):
            raise ValueError("a table takes its coordinate system from outside the file")


def _names_a_file(part: Any) -> bool:
    if isinstance(part, dict):
        return any(
            _names_a_file(value) for key, value in part.items() if key not in ("$schema", "scope", "area", "uri")
        )
    return any(map(_names_a_file, part)) if isinstance(part, list) else bool(_PATH.search(str(part)))
