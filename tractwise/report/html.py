"""A report as HTML that needs no network. Every piece of text is escaped."""

from html import escape

import pandas as pd

from tractwise.report.document import Report, Section

_STYLE = """
.tractwise { font: 14px/1.45 system-ui, sans-serif; max-width: 62em }
.tractwise h2 { font-size: 1.4em; margin: .4em 0 }
.tractwise h3 { font-size: 1.05em; margin: 1.3em 0 .3em }
.tractwise table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0 }
.tractwise th, .tractwise td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #8883 }
.tractwise tbody th, .tractwise .facts td { text-align: left }
.tractwise p { margin: .4em 0 }
.tractwise .verdict { padding: .5em .8em; margin: .7em 0; border-left: 5px solid #0072b2; background: #0072b218 }
.tractwise .verdict.doubtful { border-color: #d55e00; background: #d55e0022; font-weight: 600 }
"""


def as_page(report: Report) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta name="viewport" content="width=device-width"><title>{escape(report.title)}</title></head>'
        f'<body style="margin: 2em">{as_fragment(report)}</body></html>\n'
    )


def as_fragment(report: Report) -> str:
    facts = "".join(f"<tr><th>{escape(name)}</th><td>{escape(fact)}</td></tr>" for name, fact in report.facts.items())
    parts = [
        f'<div class="tractwise tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style><h2>{escape(report.title)}</h2>',
        f'<p class="verdict{"" if report.trusted else " doubtful"}">{escape(report.verdict)}</p>',
        f'<table class="facts"><tbody>{facts}</tbody></table>',
        *(_section(section) for section in report.sections),
        "</div>",
    ]
    return "\n".join(parts)


def _section(section: Section) -> str:
    table = "" if section.table is None else _table(section.table)
    lines = f"<pre>{escape('\n'.join(section.lines))}</pre>" if section.lines else ""
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in section.remarks)
    return f"<h3>{escape(section.title)}</h3>{table}{lines}{remarks}"


def _table(table: pd.DataFrame) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in ("", *table.columns))
    body = "".join(
        f"<tr><th>{escape(str(label))}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for label, *cells in table.itertuples()
    )
    return f"<table>{f'<thead><tr>{head}</tr></thead>' if any(table.columns) else ''}<tbody>{body}</tbody></table>"
