"""Text that is really numbers: with words for missing among them, or with marks such as 12.3*, <5 and 250,000+."""

import numbers
import re
import unicodedata

import pandas as pd

from tractwise.data.written_numbers import MISSING, MISSING_NUMBER, blanked, figures
from tractwise.errors import first_few

HIDDEN_COUNTS = (
    "Do not blank counts that were suppressed for being small: a blank is taken as missing at random, which biases "
    "the risks upwards. Give tw.Regression their range, as in suppressed=(1, 9) or --suppressed 1 9. For another "
    "model, use larger areas or longer periods, in which none is hidden."
)
_PLAIN = r"[-+(\u2212]?[$€£]?[\d.,'\s]*\d[\d.,]*(e[-+]?\d+)?\s*[-%)$€£]?"
_MARKED = re.compile(r"(?:[^\w]{0,4}|(?:about|approx\.?|ca?\.|usd|eur|gbp) ?)(\d(?:[\d.,' ]*\d)?)(.*)")
# What follows the number in a label: a band or a date (18-24, 03/2014), a code or an ordinal (1A, 2nd), 2014 Q1.
_OF_A_LABEL = re.compile(r" ?(?:[-\u2013/:]|to) ?\W?\d.*| [a-z]+\d.*")
_FOOTNOTE = r"(?i)(?<=\d)\s*(?:[*†‡§]+|[(\[](?:[a-z]{1,2}|unreliable|provisional|preliminary|revised|estimated?)[)\]])$"
_HIDDEN = (
    r"(?i)\s*(?:[<≤].*|\W*(?:suppr|censor|mask|redact|withh|confiden|unreliable|less|fewer|under).*|\*+|\W?[cdsx]\W?)"
)
_CAUSES = {
    _HIDDEN + r"|\d ?(?:-|\u2013|to) ?\d\d?": HIDDEN_COUNTS,
    r".*!!.*": "That row is a second header. Remove it, or read the file with tw.read_table.",
    r"\(\W?[\d.,]+\)|[\d.,]+-": "That could be a negative number, a bound or a flag. Write the plain number, with any "
    "minus sign first.",
    r"[>≥].*|[\d.,]+ ?\+": "That is a bound, not a value. Write the number that should stand for it: a blank would "
    "leave out the highest values, which biases the fit.",
    r"[-\u2013\u2014]+": "A dash can mean zero or unknown. Write 0 for a zero, and leave an unknown value blank.",
}
_FEW = 12  # categories, such as bands of age or income, that may well start with a number


def advice_on(cell: str) -> str:
    """What to do about a cell that should be a number, if its form says why it is none."""
    return next((advice for form, advice in _CAUSES.items() if re.fullmatch(form, cell)), "")


def is_hidden(cell: str) -> bool:
    """Whether it is one of the usual marks for a suppressed count."""
    return bool(re.fullmatch(_HIDDEN, cell))


def is_real(column: pd.Series) -> bool:
    """Whether it holds plain numbers, if only as Python objects, and none too large for a float."""
    if column.dtype == object:
        plain = pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float")
        return plain and not any(isinstance(value, int) and value.bit_length() > 1023 for value in column)
    return column.dtype.kind in "iuf"


def written(column: pd.Series) -> pd.Series:
    """Its text and numbers as text. Other objects, such as bytes and shapes, are blank."""

    def text(cell: object) -> str | None:
        return str(cell).encode(errors="replace").decode() if isinstance(cell, str | numbers.Number) else None

    plain = column.astype(object) if column.dtype == "category" else column
    return (plain.map(text, na_action="ignore") if plain.dtype == object else plain).astype("str")


def is_numbers(column: pd.Series) -> bool:
    """Whether a column of text is mostly numbers, plain or marked, and so would make nonsense as categories."""
    rows = written(column).value_counts()
    cells = pd.Index([unicodedata.normalize("NFKC", cell).casefold().strip() for cell in rows.index], dtype="str")
    plain = cells.str.fullmatch(_PLAIN)
    given = ~cells.isin([*MISSING, *MISSING_NUMBER]) & ~(cells.str.fullmatch(r"\D*") & cells.str.fullmatch(_HIDDEN))
    if plain.any() and rows[plain].sum() >= rows[given].sum() / 2:
        return True
    # Many numbers share a few marks, while each label of the kind "12 Oak Park" has its own.
    marks = pd.Series([_mark(cell) for cell in cells[given]], dtype=object).value_counts()
    marked = marks.head(3).sum()
    many = marked > _FEW or marked > max(rows[given].sum() / 2, 4)
    return bool(many and marks.sum() >= given.sum() / 2 and marked >= 0.8 * marks.sum())


def as_numbers(column: pd.Series, stored_as_text: bool) -> tuple[pd.Series, list[str]]:
    """The column as a file's would be read, and without footnote marks, where that leaves no doubt.

    Text that is all plain numbers may be codes, so it stays as it is unless its file stores everything as text.
    """
    if not (stored_as_text or is_numbers(column)) or written(column).count() < column.count():
        return column, []
    given = written(column).fillna("").str.strip()
    cells = given.str.replace(_FOOTNOTE, "", regex=True)
    found, flagged = figures(blanked(cells)), given[cells != given]
    if not found or (len(found.marks) > 1 and found.text.str.contains(",").any()):
        return column, []
    notes, gaps = list(found.notes), cells[blanked(cells).isna() & column.notna()].unique()
    if len(gaps) and not stored_as_text:
        notes.append(f"{first_few(map(repr, gaps))} in column {column.name!r} was read as missing.")
    if len(flagged) and is_numbers(column):
        notes.append(f"Column {column.name!r} was read without the flags in {first_few(map(repr, flagged), 3)}.")
    elif len(flagged) or not (notes or stored_as_text):
        return column, []
    return found.numbers(found.marks[:1] or "."), notes


def _mark(cell: str) -> str | None:
    """What follows the number, with its own digits made alike. None for a label."""
    found = _MARKED.fullmatch(cell)
    if not found or _OF_A_LABEL.fullmatch(found[2]) or (found[1].isdigit() and found[2][:1].isalpha()):
        return None
    return re.sub(r"\d[\d.,]*", "0", found[2])
