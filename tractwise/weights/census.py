"""The US Census Bureau's county adjacency file: a county's name and code, then a neighbour's name and code."""

import re
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import pandas as pd

from tractwise.data.column_names import folded
from tractwise.data.files.delimited import read_rows
from tractwise.data.files.source import Source
from tractwise.data.matching import check_covered, match
from tractwise.errors import InputError, counted, first_few, warn_of

_COLUMNS = ["County Name", "County GEOID", "Neighbor Name", "Neighbor GEOID"]
_FIRST_ROW = re.compile(r"([^\t]+, [A-Z]{2}\t\d{4,5}(\.0)?\t){2}")
_TITLES = 10  # rows that may stand above it


def read_indented(source: Source) -> pd.DataFrame | None:
    """The form of 2010, if this is it: no header, and a county's own cells on its first line alone."""
    if source.path.suffix.lower() not in ("", ".txt", ".tsv", ".tab", ".csv", ".gz"):
        return None
    try:
        lines = read_rows(replace(source, encoding="latin-1", notes=[]))[0]  # only the codes matter
        rows = ((number, [cell.strip() or None for cell in row]) for number, row in lines if "".join(row).strip())
        top = list(islice(rows, _TITLES))
    except Exception:  # the reader of tables says what is wrong with the file
        return None
    start = next((k for k, (_, row) in enumerate(top) if len(row) > 3 and all(row[:4])), None)
    if start is None or not _starts_the_file(top[start][1]):
        return None
    warn_of([f"{source.path.name}: skipped the lines above line {top[start][0]}."] if start else [])
    body = list(chain(top[start:], rows))
    for number, row in (line for line in body if len(line[1]) < 4):
        raise InputError(f"{source} has {counted(len(row), 'cell')} on line {number}, and should have four.")
    return pd.DataFrame([row[:4] for _, row in body], columns=_COLUMNS)


def _starts_the_file(row: Any) -> bool:
    return bool(_FIRST_ROW.match("".join(f"{cell}\t" for cell in row)))


def code_columns(edges: pd.DataFrame) -> list[Any]:
    """The two columns of codes, if the table is that file. Read with no header, it is known by its names of places."""
    codes, names = ([name for name in edges if re.search(word, folded(name))] for word in ("geoid|fips", "name$"))
    if len(codes) == len(names) == 2 and codes != list(edges.columns[:2]):
        return sorted(codes, key=lambda name: "neighbo" in folded(name))
    return list(edges.columns[1:4:2]) if len(edges) and _starts_the_file(edges.iloc[0, :4]) else []


def among(edges: pd.DataFrame, ids: pd.Index, source: str) -> tuple[pd.DataFrame, list[str]]:
    """The pairs of the data's own counties. The file lists the whole country, so any that it lacks is a fault."""
    county, neighbour = code_columns(edges)
    pairs = pd.DataFrame({"county": edges[county].ffill(), "neighbour": edges[neighbour]})
    pairs["neighbour"] = pairs["neighbour"].fillna(pairs["county"])  # an island
    first, second = (match(codes, ids, source).rows for _, codes in pairs.items())
    way_out = "Name the column of five-digit county codes with ids=, and use the file of the data's year."
    check_covered([first, second], ids, source, way_out)
    outside = pairs["neighbour"][(first >= 0) & (second < 0)].unique()
    note = f"{source} links the data's areas to {counted(len(outside), 'other')}, which went unused"
    return pairs[(first >= 0) & (second >= 0)], [f"{note}: {first_few(outside)}."] if len(outside) else []
