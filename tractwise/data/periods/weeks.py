"""Numbered weeks. ISO's start on a Monday and the CDC's (MMWR) on a Sunday, so different years have a week 53."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

_MARK = r"(?:(?i:w|wk|week|ew|kw|se)[- ]?)"
_FORMS = (
    re.compile(rf"(?P<year>(?:19|20)\d\d)(?P<between>[-/ _]?{_MARK}|[-/ _]|(?=\d\d))(?P<week>\d\d?)"),
    re.compile(rf"(?P<before>{_MARK})(?P<week>\d\d?)(?P<between>[-/ _]|, )(?P<year>(?:19|20)\d\d)"),
)
_NAMED = re.compile(r"(?i)week|wk|woche|semaine|semana|mmwr")
_SIGNS = {"ISO": "(?<![a-z])iso", "MMWR": "mmwr|cdc"}  # in the name of the column
_FIRST_DAYS = {"ISO": 1, "MMWR": 0}  # as ordinals modulo 7


class Weeks(NamedTuple):
    system: str
    form: str  # of a label
    named: bool  # by the column

    def number(self, label: str) -> int:
        if not (found := _parsed(label)):  # new data may give a week by its first day
            day = datetime.datetime.strptime(label[:10], "%Y-%m-%d").toordinal() - _FIRST_DAYS[self.system]
            if day % 7:
                raise ValueError(label)
            return day // 7
        year, week = int(found["year"]), int(found["week"])
        if not 1 <= week <= self._first(year + 1) - self._first(year):
            raise ValueError(label)
        return self._first(year) + week - 1

    def label(self, number: int) -> str:
        year = datetime.date.fromordinal(7 * number + _FIRST_DAYS[self.system] + 3).year
        return self.form.format(year=year, week=number - self._first(year) + 1)

    def _first(self, year: int) -> int:
        """Week 1 is the first with four days in the year, and so holds 4 January."""
        return (datetime.date(year, 1, 4).toordinal() - _FIRST_DAYS[self.system]) // 7


def systems_of(labels: Sequence[str], column: str) -> list[Weeks]:
    """The systems that have all these weeks, the likelier first. 201403 is a month unless something says otherwise."""
    found = [own for label in labels if (own := _parsed(label))]
    if not found or len(found) < len(labels):
        return []
    example, weeks = found[0].groupdict(), [own["week"] for own in found]
    lettered = any(map(str.isalpha, labels[0]))
    if not (lettered or _NAMED.search(column) or max(map(int, weeks)) > 12):
        return []
    week = "{week:02}" if min(map(len, weeks)) == 2 else "{week}"
    parts = (example["before"] + week, "{year}") if "before" in example else ("{year}", week)
    named = [system for system, sign in _SIGNS.items() if re.search(sign, column.lower())]
    usual = ["ISO", "MMWR"] if lettered and "epi" not in column.lower() else ["MMWR", "ISO"]
    allowed = dict.fromkeys([*named, *["ISO"] * lettered] if named else usual)  # 2014-W12 is ISO's own form
    systems = [Weeks(system, example["between"].join(parts), system in named) for system in allowed]
    return [system for system in systems if _has_all(system, labels)]


def _parsed(label: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(label) for form in _FORMS)), None)


def _has_all(system: Weeks, labels: Sequence[str]) -> bool:
    try:
        for label in labels:
            system.number(label)
    except ValueError:
        return False
    return True
