"""A report as HTML that needs no network. Every piece of text is escaped."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape

import pandas as pd

from tractwise.report.document import Content, Picture, Report, Section

_STYLE = """
.tractwise { font: 14px/1.45 system-ui, sans-serif; max-width: 62em; overflow-x: auto }
.tractwise h2 { font-size: 1.4em; margin: .4em 0 }
.tractwise h3 { font-size: 1.05em; margin: 1.3em 0 .3em }
.tractwise table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0 }
.tractwise th, .tractwise td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #8883 }
.tractwise tbody th, .tractwise .facts td { text-align: left }
.tractwise p { margin: .4em 0 }
.tractwise pre { white-space: pre-wrap }
.tractwise .verdict { padding: .5em .8em; margin: .7em 0; border-left: 5px solid #0072b2; background: #0072b218 }
.tractwise .verdict.doubtful { border-color: #d55e00; background: #d55e0022; font-weight: 600 }
"""
_PAGE_STYLE = """
body { margin: 2em; color: #111; background: #fff }
.tractwise { max-width: 84em; margin: auto }
.tractwise p { max-width: 62em }
figure { display: inline-block; vertical-align: top; max-width: 100%; margin: .8em .8em .8em 0; break-inside: avoid }
figure img { width: 100% }
figcaption { color: #555 }
"""
# Even if some text escaped its escaping, the browser would run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def as_page(report: Report, pictures: Sequence[Picture] = ()) -> str:
    plots = ["<h3>Plots</h3>", *map(_picture, pictures)] if pictures else []
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{escape(report.title)}</title>'
        f"<style>{_STYLE}{_PAGE_STYLE}</style></head>"
        f'<body><main class="tractwise">{"\n".join([*_parts(report), *plots])}</main></body></html>\n'
    )


def as_fragment(content: Content) -> str:
    """For a notebook, whose colours it keeps. The other classes stop MathJax from reading a dollar sign."""
    parts = "\n".join(_parts(content))
    return f'<div class="tractwise tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>{parts}</div>'


def _parts(content: Content) -> list[str]:
    if not isinstance(content, Report):
        return list(map(_section, content))
    facts = "".join(f"<tr><th>{escape(name)}</th><td>{escape(fact)}</td></tr>" for name, fact in content.facts.items())
    return [
        f"<h2>{escape(content.title)}</h2>",
        f'<p class="verdict{"" if content.trusted else " doubtful"}">{escape(content.verdict)}</p>',
        f'<table class="facts"><tbody>{facts}</tbody></table>',
        *map(_section, content.sections),
    ]


def _picture(picture: Picture) -> str:
    caption = escape(picture.caption)
    if picture.png is None:
        return f"<p>{caption}</p>"
    image = f'<img alt="{caption}" src="data:image/png;base64,{b64encode(picture.png).decode()}">'
    return f'<figure style="width: {picture.width}px">{image}<figcaption>{caption}</figcaption></figure>'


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
