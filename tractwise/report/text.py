"""A report as plain text."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from tractwise.report.document import Content, Report, Section

_WIDTH = 100


def as_text(content: Content) -> str:
    if not isinstance(content, Report):
        return _joined([], content)
    head = [content.title, "=" * min(len(content.title), _WIDTH), *textwrap.wrap(content.verdict, _WIDTH)]
    first = map(_section_lines, (*content.findings, *content.places))
    return _joined([head, *first, _fact_lines(content.facts)], content.sections)


def description(title: str, facts: dict[str, str], sections: Sequence[Section]) -> str:
    """Of a model, which has no verdict until it is fitted."""
    return _joined([[title, *_fact_lines(facts)]], sections)


def _joined(blocks: list[list[str]], sections: Sequence[Section]) -> str:
    return "\n\n".join("\n".join(block) for block in (*blocks, *map(_section_lines, sections)))


def _fact_lines(facts: dict[str, str]) -> list[str]:
    width = max(map(len, facts)) + 2
    return [
        line
        for name, fact in facts.items()
        for line in textwrap.wrap(fact, _WIDTH, initial_indent=name.ljust(width), subsequent_indent=" " * width)
    ]


def _section_lines(section: Section) -> list[str]:
    table = [] if section.table is None else _table_lines(section.table)
    remarks = [line for remark in section.remarks for line in textwrap.wrap(remark, _WIDTH - 2)]
    lead = textwrap.wrap(section.lead, _WIDTH - 2)
    for subject, said in section.points:
        lead += textwrap.wrap(f"- {subject}: {said}", _WIDTH - 2, subsequent_indent="  ")
    return [section.title, *(f"  {line}".rstrip() for line in (*lead, *table, *section.lines, *remarks))]


def _table_lines(table: pd.DataFrame) -> list[str]:
    rows = [["", *table.columns]] if any(table.columns) else []
    rows += [[str(label), *cells] for label, *cells in table.itertuples()]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in rows]
