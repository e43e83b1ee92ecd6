"""GAL, GWT and SWM files, as GeoDa, spdep and ArcGIS write them.

libpysal's readers drop the zero of the id 01001, and the header's name for the column of ids.
"""

import re
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.files.decoding import read_text
from tractwise.data.files.source import Source
from tractwise.errors import InputError, first_few

_HEADER = re.compile(r'(?P<alone>\d+)|[01]\s+(?P<count>\d+)(?:\s+(?:"[^"]*"|\S+)(?:.*\s(?P<field>\S+))?)?')
_UNNAMED = ("", "unknown", "na", "none", "#")


class Links(NamedTuple):
    size: int  # the number of areas
    field: str | None  # the column that the ids came from, if the file says
    areas: pd.Index | None  # a GWT file does not list them, so its islands go unmentioned
    first: pd.Index
    second: pd.Index
    values: Floats


def read_gal(source: Source) -> Links:
    """A line with an id and how many neighbours it has, then a line of those, which an island may lack."""
    lines = _lines(source)
    count, field = _header(source, lines)
    areas, sizes, second = list[str](), list[int](), list[str]()
    for number, line in lines:
        words = line.split()
        if words == ["0"] and sizes[-1:] == [0]:  # some programs' list of no neighbours
            continue
        if len(words) != 2 or not words[1].isdecimal():
            raise _fault(source, number, line, "an id with no spaces and its number of neighbours")
        end = len(second) + int(words[1])
        while len(second) < end and line:
            number, line = next(lines, (number + 1, ""))
            second += line.split()
        if len(second) != end:
            raise _fault(source, number, line, f"the {words[1]} neighbours of {words[0]}")
        areas.append(words[0])
        sizes.append(int(words[1]))
    return _listed(source, count, field, areas, sizes, second, np.ones(len(second)))


def read_gwt(source: Source) -> Links:
    """A line for each link: two ids and a number."""
    lines = _lines(source)
    count, field = _header(source, lines)
    first, second, values = [], [], []
    for number, line in lines:
        try:
            one, other, value = line.split()
            values.append(float(value.replace(",", ".")))
        except ValueError:
            raise _fault(source, number, line, "two ids with no spaces and a number") from None
        first.append(one)
        second.append(other)
    return Links(count, field, None, pd.Index(first, object), pd.Index(second, object), np.array(values))


def read_swm(source: Source) -> Links:
    """A line of text, then for each area its id, its neighbours, their weights, and the sum before standardising."""
    header, _, body = source.path.read_bytes().partition(b"\n")
    items = header.decode(errors="replace").strip().split(";")
    settings = dict(item.partition("@")[::2] for item in items) if "@" in items[0] else {"UNIQUEID": items[0]}
    fixed, wide = (settings.get(name, "").lower() == "true" for name in ("FIXEDWEIGHTS", "HASID64"))
    for island_bytes in (0, 8):  # libpysal, unlike ArcGIS, gives an island a sum too
        try:
            standardised, areas, sizes, second, values = _swm_entries(body, "q" if wide else "i", fixed, island_bytes)
        except struct.error:
            continue
        if standardised:
            source.tell("the weights were row-standardised. The weights behind them were recovered.")
        return _listed(source, len(areas), _named(settings.get("UNIQUEID")), areas, sizes, second, values)
    raise InputError(f"{source} is not an ArcGIS weights file, or it is cut short. Make it again.")


def _swm_entries(
    body: bytes, whole: str, fixed: bool, island_bytes: int
) -> tuple[bool, list[str], list[int], list[str], Floats]:
    place = 0

    def take(number: int, kind: str) -> tuple:
        nonlocal place
        found = struct.unpack_from(f"<{number}{kind}", body, place)
        place += number * struct.calcsize(f"<{kind}")
        return found

    (count, standardised), areas, sizes, second, values = take(2, whole), [], [], list[str](), list[float]()
    for _ in range(count):
        area, size = take(2, whole)
        areas.append(str(area))
        sizes.append(size)
        if size == 0:
            place += island_bytes
            continue
        second += map(str, take(size, whole))
        *weights, total = take(2 if fixed else size + 1, "d")
        values += [weight * total if standardised else weight for weight in weights] * (size if fixed else 1)
    if place != len(body):
        raise struct.error
    return bool(standardised), areas, sizes, second, np.array(values)


def _listed(
    source: Source, count: int, field: str | None, areas: list[str], sizes: list[int], second: list[str], values: Floats
) -> Links:
    names, neighbours = pd.Index(areas, object), pd.Index(second, object)
    if len(names) != count:
        raise InputError(f"{source} lists {len(names):,} areas, but its first line says {count:,}. Make it again.")
    if names.has_duplicates:
        raise InputError(f"{source} lists the areas {first_few(names[names.duplicated()])} twice. Make it again.")
    if len(unlisted := neighbours.unique().difference(names)):
        raise InputError(f"{source} has the neighbours {first_few(unlisted)}, which it does not list. Make it again.")
    return Links(count, field, names, names.repeat(sizes), neighbours, values)


def _lines(source: Source) -> Iterator[tuple[int, str]]:
    numbered = enumerate(map(str.strip, read_text(source).splitlines()), start=1)
    return ((number, line) for number, line in numbered if line)


def _header(source: Source, lines: Iterator[tuple[int, str]]) -> tuple[int, str | None]:
    number, line = next(lines, (1, ""))
    if not (found := _HEADER.fullmatch(line)):
        raise _fault(source, number, line, "the number of areas, or a header such as '0 77 tracts GEOID'")
    return int(found["alone"] or found["count"]), _named(found["field"])


def _named(field: str | None) -> str | None:
    return None if field is None or field.lower() in _UNNAMED else field


def _fault(source: Source, number: int, line: str, expected: str) -> InputError:
    return InputError(f"{source} should have {expected} on line {number}, and has {line[:60]!r}.")


FORMATS: dict[str, Callable[[Source], Links]] = {".gal": read_gal, ".gwt": read_gwt, ".kwt": read_gwt, ".swm": read_swm}
