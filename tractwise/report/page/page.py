"""A report as a page: the verdict, the findings beside the map, the places, and then how the fit was made."""

from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from html import escape
from importlib.resources import files

from tractwise.report.document import Picture, Report
from tractwise.report.html import STYLE, details_html, heading_html, section_html
from tractwise.report.page.atlas import Atlas
from tractwise.report.page.map import map_html

# Even if some text escaped its escaping, the browser would fetch nothing, and run only the script that has this hash.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def as_page(report: Report, pictures: Sequence[Picture], map: Atlas | Picture) -> str:
    """A map may be a picture, or only the reason that there is none. The first list of places then has its room."""
    places, script, policy = [section_html(section) for section in report.places], "", _POLICY
    beside = map_html(map) if isinstance(map, Atlas) else _picture(map)
    if isinstance(map, Atlas):
        code = _resource("map.js")
        script = f"<script>{code}</script>"
        policy += f"; script-src 'sha256-{b64encode(sha256(code.encode()).digest()).decode()}'"
    elif places and not map.png:
        beside = f"<div>{places.pop(0)}{beside}</div>"
    parts = [heading_html(report, report.facts.get("Formula", ""))]
    if isinstance(map, Atlas) or map.caption:  # a comparison of fits has neither findings nor a map
        parts += [
            f'<div class="first"><div>{"".join(section_html(own) for own in report.findings)}</div>{beside}</div>'
        ]
        parts += [f'<h2 class="part">Places</h2><div class="places">{"".join(places)}</div>'] * bool(places)
        parts += ['<h2 class="part">The model and its checks</h2>']
    parts += [details_html(report), *["<h3>Plots</h3>"] * bool(pictures), *(_picture(own) for own in pictures)]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{escape(report.title)}</title>'
        f"<style>{STYLE}{_resource('page.css')}</style></head>"
        f'<body><main class="tractwise">{"\n".join(parts)}</main>{script}</body></html>\n'
    )


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _picture(picture: Picture) -> str:
    caption = escape(picture.caption)
    if picture.png is None:
        return f'<p class="aside">{caption}</p>'
    image = f'<img alt="{caption}" src="data:image/png;base64,{b64encode(picture.png).decode()}">'
    return f'<figure style="width: {picture.width}px">{image}<figcaption>{caption}</figcaption></figure>'
