"""A column of text that holds numbers, in whichever way they are written."""

from typing import NamedTuple

import pandas as pd

from tractwise.errors import first_few

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<na>", ".")
DASHES = ("-", "--", "\N{EN DASH}", "\N{EM DASH}")
UNKNOWN = ("missing", "unknown", "no data", "not available", "not applicable", "not reported")
# These could be categories, so they are missing only among numbers.
MISSING_NUMBER = (
    *("n.a.", "n.a", "n/d", "n.d.", "nd", "k.a.", "none", *UNKNOWN),
    *("<null>", "(null)", "\\n", "..", "...", "…", ":", "?", "(x)", "#na"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#n/d", "#n/b"),
    *DASHES,
)
_CODE = r"0\d+|\d{16,}"  # a number would lose its leading zeros, or its last digits
_WHOLE = r"[-+]?\d{1,15}"
_UNITS = "$€£%"
_NARROW = {ord(own) + 0xFEE0: own for own in "0123456789.,+-%"}  # from the full-width forms of East Asian keyboards


def _pattern(decimal: str, grouped: str) -> str:
    plain = rf"(?:\d+(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?|[iI]nf"
    return rf"[-+]?(?:{plain}|(?:[1-9]\d{{0,2}}(?: \d{{3}})+|{grouped})(?:{decimal}\d+)?)"


_PATTERNS = {
    ".": _pattern(r"\.", r"[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}"),  # the second is India's
    ",": _pattern(",", r"[1-9]\d{0,2}(?:\.\d{3})+"),
}


class Figures(NamedTuple):
    text: pd.Series  # NaN where a number is missing
    marks: str  # the decimal marks under which every cell is a number; none if no cell has a point or a comma
    notes: tuple[str, ...] = ()

    def numbers(self, decimal: str) -> pd.Series:
        text = self.text
        if self.marks:
            text = text.str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
        return text.astype("int64" if text.str.fullmatch(_WHOLE).all() else float)


def blanked(cells: pd.Series) -> pd.Series:
    return cells.mask(cells.str.lower().isin(MISSING))


def figures(cells: pd.Series) -> Figures | None:
    """None unless the whole column is numbers. `cells` are `blanked`."""
    if cells.str.fullmatch(_CODE).any():
        return None
    if cells.dropna().str.fullmatch(_WHOLE).all():
        return Figures(cells, "")
    spelled = cells.str.lower().isin(MISSING_NUMBER)
    text = cells.mask(spelled).str.replace("\N{MINUS SIGN}", "-")
    if text.str.contains("[\uff10-\uff19]").any():
        text = text.str.translate(_NARROW)
    text, notes = _without_unit(text.str.replace("[\xa0\u2009\u202f'\u2019]", " ", regex=True))
    given = text.dropna()
    marks = "".join(mark for mark, pattern in _PATTERNS.items() if given.str.fullmatch(pattern).all())
    if given.empty or not marks or _dashes_may_be_zeros(cells, given):
        return None
    if spelled.any():
        which = first_few(map(repr, cells[spelled].unique()))
        notes += (f"{which} in column {cells.name!r} was read as missing.",)
    return Figures(text.str.replace(" ", ""), marks if given.str.contains("[.,]").any() else "", notes)


def _without_unit(text: pd.Series) -> tuple[pd.Series, tuple[str, ...]]:
    given = text.dropna()
    for unit in _UNITS if len(given) else ():
        if unit in given.iloc[0] and given.str.fullmatch(rf"-?[{unit}][^{unit}]+|[^{unit}]+[{unit}]").all():
            note = f"column {text.name!r} was read as the numbers written, without their {unit}."
            return text.str.replace(rf" *[{unit}] *", "", regex=True), (note,)
    return text, ()


def _dashes_may_be_zeros(cells: pd.Series, given: pd.Series) -> bool:
    """Statistical tables and Excel's accounting format write a zero count as a dash."""
    if not cells.isin(DASHES).any() or given.eq("0").any():
        return False
    return bool(given.str.fullmatch(r"[1-9]").any() and given.str.fullmatch(r"\d+(?:[ ,.]\d{3})*").all())
