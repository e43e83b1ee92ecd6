"""The US Census Bureau's county adjacency file: a county's name and code, then a neighbour's name and code."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.data.columns import refuse
from tractwise.data.decoding import read_text
from tractwise.data.matching import match
from tractwise.data.names import folded
from tractwise.data.source import Source
from tractwise.errors import InputError, counted, first_few

_COLUMNS = ["County Name", "County GEOID", "Neighbor Name", "Neighbor GEOID"]
_NAME, _CODE = re.compile(r".*name"), re.compile(r".*(geoid|fips).*")
_COUNTY = r'"?[^\t"]+, [A-Z]{2}"?'
_FIRST_LINE = re.compile(rf'\s*{_COUNTY}\t"?\d{{4,5}}"?\t{_COUNTY}\t"?\d{{4,5}}"?\s')


def read_indented(source: Source) -> pd.DataFrame | None:
    """The form of 2010, if this is it: tabs, no header, and a county's own cells on its first line alone."""
    if source.path.suffix.lower() not in ("", ".txt", ".tsv", ".tab", ".gz"):
        return None
    text = read_text(replace(source, encoding="latin-1", notes=[]))  # only the codes matter
    if not _FIRST_LINE.match(text):
        return None
    rows = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text), start=1):
        cells = [cell.strip(' "\x1a') or None for cell in line.rstrip().split("\t")]
        if any(cells) and len(cells) != len(_COLUMNS):
            raise InputError(f"{source} should have four cells on line {number}, and has {line[:60]!r}.")
        rows += [cells] if any(cells) else []
    return pd.DataFrame(rows, columns=_COLUMNS)


def code_columns(edges: pd.DataFrame) -> list[Any]:
    """The two columns of codes, if the table is that file. Read with no header, it is known by its names of places."""
    names = list(edges.columns[:4])
    if len(names) < 4:
        return []
    if all(form.fullmatch(folded(name)) for form, name in zip((_NAME, _CODE) * 2, names, strict=True)):
        return names[1::2]
    first_line = "\t".join(str(cell).removesuffix(".0") for cell in edges.iloc[:1, :4].to_numpy().ravel())
    return names[1::2] if _FIRST_LINE.match(f"{first_line}\n") else []


def among(edges: pd.DataFrame, ids: pd.Index, source: str) -> tuple[pd.DataFrame, list[str]]:
    """The pairs of the data's own counties. The file lists the whole country, so any that it lacks is a fault."""
    county, neighbour = code_columns(edges)
    pairs = pd.DataFrame({"county": edges[county].ffill(), "neighbour": edges[neighbour]})
    pairs["neighbour"] = pairs["neighbour"].fillna(pairs["county"])  # an island
    first, second = (match(codes, ids, source).rows for _, codes in pairs.items())
    way_out = "Name the column of five-digit county codes with ids=, and use the file of the data's year."
    refuse(~np.isin(np.arange(len(ids)), [first, second]), ids, f"The data have an id that {source} lacks", way_out)
    outside = pairs["neighbour"][(first >= 0) & (second < 0)].unique()
    note = f"{source} links the data's areas to {counted(len(outside), 'other')}, which went unused"
    return pairs[(first >= 0) & (second >= 0)], [f"{note}: {first_few(outside)}."] if len(outside) else []
