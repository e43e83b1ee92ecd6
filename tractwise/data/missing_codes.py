"""Numbers that stand for a missing value."""

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.errors import first_few

_CENSUS = tuple(-111_111_111 * digit for digit in (2, 3, 5, 6, 8, 9))  # the US Census Bureau's annotation values
_USUAL = (-999, -9999, -99999)
_OF_MACHINES = (-32768, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, float(np.finfo(np.float32).min))
_REPEATING = [digit * length for digit in "6789" for length in range(3, 11)]
_NINES = ["9" * length + end for length in range(2, 10) for end in ("7", "8", ".9", ".99")]
_CODES = [*_OF_MACHINES, -9, *(sign * float(code) for code in ("99", *_REPEATING, *_NINES) for sign in (-1, 1))]


def without_census_codes(column: pd.Series) -> tuple[pd.Series, list[str]]:
    """No measurement is ever one of these, so they are blanked."""
    coded = column.isin(_CENSUS).to_numpy(bool)
    if not coded.any():
        return column, []
    which = first_few(int(code) for code in column[coded].unique())
    return column.mask(coded), [f"{which} in column {column.name!r} is a Census Bureau code, and was read as missing."]


def likely_codes(column: pd.Series) -> list[float]:
    """Values such as -999 or 9999 that do not belong with the rest. They could be real, so they are only told."""
    values, repeats = np.unique(column.dropna().to_numpy(float), return_counts=True)
    coded = np.isin(values, _CODES)
    plain = ~coded | (np.abs(values) < 100)  # so that -999 cannot hide -888; but the short codes are often real
    found = ((values[k], repeats[k], plain & (values != values[k])) for k in np.flatnonzero(coded))
    return [float(code) for code, times, rest in found if _stands_out(code, times, values[rest], repeats[rest])]


def code_note(code: float, name: object) -> str:
    return f"{code:.12g} in column {name!r} was read as a number. If it means missing, blank it."


def _stands_out(code: float, times: int, distinct: Floats, repeats: Integers) -> bool:
    if code in _USUAL and not (distinct < code).any():
        return True
    if len(distinct) < 2:
        return False
    low, high, short = distinct[0], distinct[-1], abs(code) < 100
    if code < 0 <= low and (repeats.sum() >= 20 or not short):
        return True
    apart = max(low - code, code - high) > high - low
    heaped = times > 2 * repeats[distinct != 0].max()
    return bool(apart and times > 1 and len(distinct) > 5 if short else apart or heaped)
