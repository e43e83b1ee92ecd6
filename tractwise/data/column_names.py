"""Columns by name. Letter case, spaces and the way that accents are stored do not count, if one column fits."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from tractwise.data.marked_numbers import as_numbers, is_real
from tractwise.data.missing_codes import code_note, likely_codes, without_census_codes
from tractwise.errors import InputError, first_few, warn_of

# Keys of DataFrame.attrs, by which a table that was read from a file tells a model about itself.
NOTES, STORED_AS_TEXT = "tractwise_notes", "tractwise_stored_as_text"


def folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def is_among(name: str | None, names: Iterable[Any]) -> bool:
    return name is not None and folded(name) in map(folded, names)


def find_column(table: pd.DataFrame, name: str) -> Any:
    """The table's own spelling of a name, or None."""
    if name in table.columns:
        return name
    found = [own for own in table.columns if folded(own) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of the columns {first_few(map(repr, found))}. Write it as one is.")
    return found[0] if found else None


def with_names(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """The table with these columns spelt as they are here. A name that fits no column is passed over."""
    wanted = [name for name in dict.fromkeys(names) if isinstance(name, str)]
    found = {name: find_column(table, name) for name in wanted if name not in (*table.columns, *table.index.names)}
    renamed = {own: name for name, own in found.items() if own is not None and own not in wanted}
    copies = {name: table[own] for name, own in found.items() if own is not None and renamed.get(own) != name}
    return table.rename(columns=renamed).assign(**copies) if found else table


def conformed(table: pd.DataFrame, names: Iterable[Any], numbers: Iterable[Any]) -> tuple[pd.DataFrame, list[str]]:
    """`with_names`, with what the columns of `numbers` mean in place of what they say, and the notes so far.

    That waits until a model asks for a number, because a map or a Parquet file stores codes as text too.
    """
    numbers = [name for name in numbers if isinstance(name, str)]
    notes, as_text = list(table.attrs.get(NOTES, ())), set(map(folded, table.attrs.get(STORED_AS_TEXT, ())))
    table = with_names(table, [*names, *numbers]).copy(deep=False)
    table.attrs = {key: value for key, value in table.attrs.items() if key != NOTES}
    for name in (name for name in dict.fromkeys(numbers) if name in table.columns):
        column, told = table[name], list[str]()
        if pd.api.types.is_string_dtype(column.dtype) and not is_real(column):
            column, told = as_numbers(column, stored := folded(name) in as_text)
            notes += [f"Column {name!r} is stored as text, and was read as numbers."] * (stored and is_real(column))
        if is_real(column):
            column, blanks = without_census_codes(column)
            told += [*blanks, *(code_note(code, name) for code in likely_codes(column))]
        if told or column.dtype != table[name].dtype:
            table[name] = column
        notes += warn_of(note for note in told if not any(folded(note) in folded(earlier) for earlier in notes))
    return table, notes
