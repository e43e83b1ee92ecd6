"""From bytes to text. A file's own mark counts first, then UTF-8, then the user's word, then Windows-1252."""

import codecs
import gzip
import re
import unicodedata

from tractwise.data.files.source import Source
from tractwise.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_BINARY = {b"PK\x03\x04": "a workbook or a zip archive", OLD_EXCEL: "a workbook", b"PAR1": "Parquet"}
_GZIP = b"\x1f\x8b"
# What other code pages, and UTF-8, look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|(?<![A-Za-z])[À-ÿ]{3}(?![A-Za-z])|[\ufffdƒ\u02c6\u02dc¤¦¨¬¯\xb8]|[ÂÃ][^\x00-\x7fÀ-ÿ]|â€"
    r"|[A-Za-z][¢£¥§±³¹¼½¾‡†‰\u201a„][a-z]"
)
_WAY_OUT = (
    "Save it as UTF-8, or name its code page with encoding= (--encoding): cp1252 for Western Europe and the Americas, "
    "cp1250 for Central Europe, cp1251 for Cyrillic, cp932, gbk or cp949 for Japanese, Chinese or Korean."
)


def read_text(source: Source) -> str:
    raw = source.path.read_bytes()
    raw = gzip.decompress(raw) if raw.startswith(_GZIP) else raw
    for start, kind in _BINARY.items():
        if raw.startswith(start):
            raise InputError(f"{source} is not text but {kind}. Give its name the right ending.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    chosen = marked or _wide_encoding(raw, source) or encoding_of(raw, source)
    try:
        text = raw.decode(chosen)
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(f"{source} is not {chosen} text (line {line}). {_WAY_OUT}") from None
    return unicodedata.normalize("NFC", text.removeprefix("\ufeff").rstrip("\x1a"))


def encoding_of(raw: bytes, source: Source) -> str:
    """For bytes with no mark. Text in a code page is almost never valid UTF-8 by chance."""
    if raw.isascii():
        return source.encoding or "utf-8"
    if is_utf8(raw):
        if source.encoding and not codecs.lookup(source.encoding).name.startswith("utf-8"):
            source.tell(f"read as UTF-8, which it is, and not as {source.encoding}.")
        return "utf-8"
    if source.encoding:
        return source.encoding
    text = raw.decode("cp1252", "replace")
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{source} is neither UTF-8 nor Western European text: line {line} would have "
            f"{_word_at(text, odd.start())!r}. {_WAY_OUT}"
        )
    accented = re.search(r"[^\x00-\x7f\xa0]", text)
    example = f" If {_word_at(text, accented.start())!r} is misspelt, name another with encoding=." if accented else ""
    source.tell(f"not UTF-8, so read in the code page Windows-1252.{example}")
    return "cp1252"


def is_utf8(raw: bytes) -> bool:
    try:
        raw.decode()
    except UnicodeDecodeError:
        return False
    return True


def _wide_encoding(raw: bytes, source: Source) -> str | None:
    """UTF-16 with no mark shows in the zeros that go with its digits and separators."""
    start = raw[:200]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if even + odd <= len(start) / 4:
        return None
    named = codecs.lookup(source.encoding or "ascii").name
    return named if named.startswith(("utf-16", "utf-32")) else "utf-16-le" if odd > even else "utf-16-be"


def _word_at(text: str, place: int) -> str:
    before, after = text[max(place - 20, 0) : place], text[place : place + 20]
    return re.split(r'[\x00-\x20,;|"\d]', before)[-1] + re.split(r'[\x00-\x20,;|"\d]', after)[0]
