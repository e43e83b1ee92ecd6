"""The parts of a report as HTML. Every piece of text is escaped."""

from html import escape

import pandas as pd

from tractwise.report.document import Content, Report, Section

STYLE = """
.tractwise { font: 14px/1.45 system-ui, sans-serif; max-width: 62em; overflow-wrap: break-word }
.tractwise h2 { font-size: 1.4em; margin: .4em 0 }
.tractwise h3 { font-size: 1.05em; margin: 1.3em 0 .3em }
.tractwise .wide { overflow-x: auto }
.tractwise table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0 }
.tractwise th, .tractwise td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #8883 }
.tractwise tr > th:first-child, .tractwise .facts td { text-align: left }
.tractwise .facts { margin-top: .8em }
.tractwise .facts td { overflow-wrap: anywhere }
.tractwise p, .tractwise .points li { margin: .4em 0 }
.tractwise .points { margin: 0; padding-left: 1.1em }
.tractwise pre { white-space: pre-wrap }
.tractwise .verdict { padding: .5em .8em; margin: .7em 0; border-left: 5px solid #0072b2; background: #0072b218 }
.tractwise .verdict.doubtful { border-color: #d55e00; background: #d55e0022; font-weight: 600 }
"""


def as_fragment(content: Content) -> str:
    """For a notebook, whose colours it keeps. The other classes stop MathJax from reading a dollar sign."""
    if isinstance(content, Report):
        first = map(section_html, (*content.findings, *content.places))
        parts = [heading_html(content), *first, details_html(content)]
    else:
        parts = list(map(section_html, content))
    return f'<div class="tractwise tex2jax_ignore mathjax_ignore"><style>{STYLE}</style>{"\n".join(parts)}</div>'


def heading_html(report: Report, subtitle: str = "") -> str:
    verdict = f'<p class="verdict{"" if report.trusted else " doubtful"}">{escape(report.verdict)}</p>'
    return f"<h2>{escape(report.title)}{subtitle and f' <small>{escape(subtitle)}</small>'}</h2>{verdict}"


def details_html(report: Report) -> str:
    facts = "".join(f"<tr><th>{escape(name)}</th><td>{escape(fact)}</td></tr>" for name, fact in report.facts.items())
    return "\n".join([f'<table class="facts"><tbody>{facts}</tbody></table>', *map(section_html, report.sections)])


def section_html(section: Section) -> str:
    lead = f"<p>{escape(section.lead)}</p>" if section.lead else ""
    points = "".join(f"<li><strong>{escape(subject)}:</strong> {escape(said)}</li>" for subject, said in section.points)
    table = "" if section.table is None else _table(section.table)
    lines = f"<pre>{escape('\n'.join(section.lines))}</pre>" if section.lines else ""
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in section.remarks)
    points = points and f'<ul class="points">{points}</ul>'
    return f"<section><h3>{escape(section.title)}</h3>{lead}{points}{table}{lines}{remarks}</section>"


def _table(table: pd.DataFrame) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in ("", *table.columns))
    body = "".join(
        f"<tr><th>{escape(str(label))}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for label, *cells in table.itertuples()
    )
    head = f"<thead><tr>{head}</tr></thead>" if any(table.columns) else ""
    return f'<div class="wide"><table>{head}<tbody>{body}</tbody></table></div>'
