"""Where a table says that its incidents are: in two columns, in its shapes, in one column of text, or by area."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from tractwise.arrays import Flags, Floats
from tractwise.data.column_names import find_column, folded
from tractwise.data.columns import as_floats
from tractwise.data.files.column_types import typed
from tractwise.data.files.source import Source
from tractwise.data.ids import require_column
from tractwise.data.incidents.reading import as_written
from tractwise.data.plain_tables import shape_column
from tractwise.errors import InputError, first_few

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POINT = rf"(?is)^.*POINT ?Z? ?\( ?({_NUMBER}) +({_NUMBER})[^)]*\)$"
_PAIR = rf"(?s)^(?:.*\(|\[)? ?({_NUMBER})°? ?[,;] ?({_NUMBER})°? ?[)\]]?$"  # the latitude is first
_NAMES = (("lon|lng|long|longitude", "lat|latitude"), ("(point[_ ])?x|easting", "(point[_ ])?y|northing"))
_CHUNK = 500_000


class Coordinates(NamedTuple):
    x: Floats
    y: Floats
    blank: Flags  # any other NaN could not be read
    crs: Any = None


class Columns(NamedTuple):
    """The user's word on where the places are. At most one way is given."""

    x: str | None = None
    y: str | None = None
    location: str | None = None
    area: str | None = None

    def settled(self, table: pd.DataFrame, ids: str) -> "Columns":
        """With the columns found by their names if none was given. None at all means the table's shapes."""
        if (self.x is None) != (self.y is None):
            raise InputError("x and y go together. For one column that holds both, use location=.")
        if sum(name is not None for name in self[1:]) > 1:
            raise InputError("Say where the incidents are in one way: by x and y, by location, or by area.")
        if any(name is not None for name in self) or shape_column(table) is not None:
            return self
        for patterns in _NAMES:
            x, y = ([name for name in table if re.fullmatch(own, folded(name))] for own in patterns)
            if len(x) == len(y) == 1:
                return Columns(x[0], y[0])
        points = [name for name, cells in table.head(100).items() if cells.astype("str").str.match(_POINT).any()]
        if len(points) == 1:
            return Columns(location=points[0])
        if find_column(table, ids) is not None:
            return Columns(area=ids)
        raise InputError(
            "Say where the incidents are: name the columns of coordinates with x= and y=, one column of both with "
            f"location=, or a column of the areas' ids with area=. The columns are {first_few(table.columns, 20)}."
        )


def read_coordinates(table: pd.DataFrame, columns: Columns, source: Source) -> Coordinates:
    if columns.x is not None:
        pair = require_column(table, columns.x, "x"), require_column(table, columns.y, "y")
        if pair[0].name == pair[1].name:
            raise InputError(f"x and y both name the column {columns.x!r}. If it holds both, use location=.")
        (x, no_x), (y, no_y) = (_numbers(column, source) for column in pair)
        return Coordinates(x, y, no_x | no_y)
    column = require_column(table, columns.location or shape_column(table), "location")
    return _of_shapes(column) if str(column.dtype) == "geometry" else _of_text(as_written(column))


def _numbers(column: pd.Series, source: Source) -> tuple[Floats, Flags]:
    """The values, and which cells are blank."""
    if column.dtype.kind in "iuf":
        return as_floats(column), column.isna().to_numpy()
    values, blank = np.empty(len(column)), np.empty(len(column), bool)
    others = []
    for start in range(0, len(column), _CHUNK):
        text, rows = as_written(column.iloc[start : start + _CHUNK]), slice(start, start + _CHUNK)
        plain = text.str.fullmatch(_NUMBER)
        values[rows], blank[rows] = _floats(text.where(plain)), text.isna()
        others.append(text.set_axis(text.index + start)[(~plain & text.notna()).to_numpy()])
    text = (
        pd.concat(others)
        .str.normalize("NFKC")
        .str.replace("\N{MINUS SIGN}", "-")
        .str.replace(r"^'|\s*°", "", regex=True)
    )
    text = text.str.replace(r"^\(([\d.,]+)\)$", r"-\1", regex=True)  # as a spreadsheet's accounting format has it
    text = text.str.replace(r"^([\d.,]+) ?[-SW]$", r"-\1", regex=True).str.replace(r" ?[NE]$", "", regex=True)
    text = text[text.str.fullmatch("[-+]?[0-9][0-9.,' \xa0\u202f\u2019]*")]
    if len(text):  # with decimal commas or grouped thousands, which the reader of tables tells apart
        read = typed(text.set_axis(text.index + 2).to_frame(), (), source, None).iloc[:, 0]
        values[text.index] = pd.to_numeric(read, errors="coerce")
    return values, blank


def _floats(text: pd.Series) -> Floats:
    return as_floats(text.astype("float64[pyarrow]"))


def _of_text(text: pd.Series) -> Coordinates:
    x, y = np.full((2, len(text)), np.nan)
    for pattern, order in ((_POINT, (x, y)), (_PAIR, (y, x))):
        own = text[text.str.match(pattern)]
        for group, values in zip((r"\1", r"\2"), order, strict=True):
            values[own.index] = _floats(own.str.replace(pattern, group, regex=True))
    return Coordinates(x, y, (text.isna() | text.str.upper().eq("POINT EMPTY")).to_numpy())


def _of_shapes(column: Any) -> Coordinates:
    shapes = np.asarray(column.array)
    sizes = shapely.get_num_coordinates(shapes)
    if (sizes > 1).any():
        row = int(np.argmax(sizes > 1))
        raise InputError(
            f"Each incident must be one point, but data row {row + 1} is a {shapes[row].geom_type}. Give the incidents "
            "first and the areas second. For incidents that are shapes, pass their representative_point()."
        )
    xy = np.full((2, len(shapes)), np.nan)
    xy[:, sizes == 1] = shapely.get_coordinates(shapes).T
    return Coordinates(xy[0], xy[1], np.isnan(xy).any(axis=0), column.array.crs)
