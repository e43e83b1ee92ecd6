"""A GAL, GWT or SWM file joined to the data: by id, by the column that it names, or by record number."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Integers
from tractwise.data.columns import refuse
from tractwise.data.ids import area_ids, keys
from tractwise.data.matching import match, match_all
from tractwise.data.names import find_column
from tractwise.data.source import Source
from tractwise.errors import InputError, check_option, counted, first_few, warn_of
from tractwise.weights.formats import FORMATS, Links
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.third_column import as_weights


class _Joined(NamedTuple):
    rows: Integers  # the data's row for each of the file's names
    notes: tuple[str, ...] = ()
    respelt: tuple[str, ...] = ()
    by_row: bool = False


def read_weights_file(source: Source, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    check_option(f"reading of {source}", source.part, (None, "binary", "weights"))
    links = FORMATS[source.path.suffix.lower()](source)
    names = links.first.append(links.second).unique() if links.areas is None else links.areas
    first, second = names.get_indexer(links.first), names.get_indexer(links.second)
    own = first == second
    if links.values[own].any():
        source.tell(f"left out {counted(int(own.sum()), 'link')} from an area to itself.")
    matrix = as_weights(source, links, _matrix(source, names, first[~own], second[~own], links.values[~own])).tocoo()
    joined = _join(source, links, names, ids, table)
    fault = f"The data have an id that {source} lacks"
    if links.areas is not None or links.size < len(ids):
        refuse(~np.isin(np.arange(len(ids)), joined.rows), ids, fault, "Build the weights from the same areas.")
    warn_of(source.notes)
    placed = sp.csr_array((matrix.data, tuple(joined.rows[axis] for axis in matrix.coords)), shape=(len(ids),) * 2)
    return Neighbours(placed, (*source.notes, *joined.notes, *joined.respelt), joined.by_row, joined.respelt)


def _matrix(source: Source, names: pd.Index, first: Integers, second: Integers, values: np.ndarray) -> sp.csr_array:
    """In the file's order. A zero is kept, since it may be a distance."""
    links = pd.DataFrame({"first": first, "second": second, "value": values}).drop_duplicates()
    for a, b, _ in links[links.duplicated(["first", "second"])][:1].itertuples(index=False):
        raise InputError(f"{source} repeats the pair {names[a]}-{names[b]} with different weights. Keep one line.")
    reverse = links.rename(columns={"first": "second", "second": "first"})
    if len(links) and not (both := pd.concat([links, reverse])).duplicated(["first", "second"]).any():
        source.tell("no pair is listed both ways, so each counts both ways.")
        links = both
    return sp.csr_array((links["value"], (links["first"], links["second"])), shape=(len(names),) * 2)


def _join(source: Source, links: Links, names: pd.Index, ids: pd.Index, table: pd.DataFrame | None) -> _Joined:
    column = None if table is None or links.field is None else find_column(table, links.field)
    if table is not None and column is not None and not keys(table[column]).equals(keys(ids)):
        found = match(names, area_ids(table, column), str(source))
        if (found.rows >= 0).all():
            note = f"{source.path.name} was joined by the column {column!r}, which it names."
            return _Joined(found.rows, (note,), found.notes(source.path.name))
    records = _record_numbers(names, links.size) if links.size == len(ids) else []
    unlabelled = ids.name is None and ids.equals(pd.RangeIndex(len(ids)))
    if records and (unlabelled or (match(names, ids, str(source)).rows < 0).any()):
        if len(records) > 1 or (links.field and column is None and not unlabelled):
            wanted = f"the column {links.field!r}" if links.field else "a column of those numbers, named by ids="
            raise InputError(
                f"{source} numbers its areas ({first_few(names, 3)}), and the data's ids are {first_few(ids, 3)}. "
                f"Give the data {wanted}, or make the weights again with the data's ids."
            )
        source.tell("it numbers its areas, so they were taken in the order of the data's rows. Do not sort those.")
        return _Joined(records[0], by_row=True)
    found = match_all(names, ids, str(source))
    if records and links.field is None and not any(np.array_equal(found.rows, rows) for rows in records):
        source.tell("its numbers were taken as ids. If they are record numbers, write it again with the ids.")
    return _Joined(found.rows, respelt=found.notes(source.path.name))


def _record_numbers(names: pd.Index, size: int) -> list[Integers]:
    """The rows that the names would be if they counted the records, from 1 or from 0."""
    if not all(name.isdecimal() and len(name) < 10 and str(int(name)) == name for name in names):
        return []
    numbers = np.array([int(name) for name in names], int)
    fitting = [numbers - base for base in (1, 0) if ((numbers >= base) & (numbers < size + base)).all()]
    return fitting if len(names) else fitting[:1]
