"""The interactive map as HTML. Its first layer is coloured already, so it shows where no script runs."""

import json
from html import escape
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.errors import counted
from tractwise.report.page.atlas import Atlas, Classes, Quantity
from tractwise.report.page.outlines import Drawing, drawing

_NO_VALUE = "url(#none)"
_HATCH = (
    '<pattern id="none" patternUnits="userSpaceOnUse" width="{0}" height="{0}" viewBox="0 0 2 2" '
    'patternTransform="rotate(45)"><rect width="2" height="2" fill="#ddd"/><rect width=".7" height="2" fill="#999"/>'
    "</pattern>"
)
_HELP = "Point at or tap an area for its figures. On the keyboard, the arrows move between areas, and + and - zoom."


def map_html(atlas: Atlas) -> str:
    shapes, layers = drawing(atlas.places), [own for own in atlas.quantities if own.classes]
    unplaced = int(np.sum(~atlas.places.placed[: len(atlas.labels)]))
    remarks = [*atlas.remarks, *[f"Not shown, for want of a place: {counted(unplaced, 'area')}."] * bool(unplaced)]
    options = "".join(f"<option>{escape(layer.name)}</option>" for layer in layers)
    return (
        '<section id="map" aria-label="Map"><div class="controls" hidden>'
        f'<label>Show <select id="layer">{options}</select></label>'
        '<label id="when">Period <input id="period" type="range" min="0"> <output></output></label>'
        '<input id="find" type="search" list="names" placeholder="Find an area" aria-label="Find an area">'
        '<datalist id="names"></datalist><span class="zoom"><button id="closer" aria-label="Zoom in">+</button>'
        '<button id="farther" aria-label="Zoom out">&minus;</button></span></div>'
        f"{''.join(_legend(layer, layer is layers[0]) for layer in layers)}"
        f'<div id="frame">{_svg(shapes, layers[0])}<div id="details" role="status"></div></div>'
        f'<p class="aside">{escape(" ".join(remarks))} <span id="help" hidden>{_HELP}</span></p>'
        f'<script id="atlas" type="application/json">{_data(atlas, shapes)}</script></section>'
    )


def _svg(shapes: Drawing, first: Quantity) -> str:
    assert first.classes
    values, longest = _rounded(first.values[first.opening]), max(shapes.width, shapes.height)
    colours = np.array(first.classes.colours)[np.searchsorted(first.classes.breaks, values, "right")]
    fills = np.where(np.isnan(values), _NO_VALUE, colours)
    own = "".join(f'<path d="{path}" fill="{fill}"/>' for path, fill in zip(shapes.paths, fills, strict=False))
    margin, stroke = longest // 100 + 1, np.clip(9 / np.sqrt(len(values)), 0.2, 0.6)
    return (
        f'<svg viewBox="{-margin} {-margin} {shapes.width + 2 * margin} {shapes.height + 2 * margin}" tabindex="0" '
        f'role="application" aria-label="Map of the areas" aria-describedby="help" stroke-width="{stroke:.2f}">'
        f'{_HATCH.format(margin)}<path d="{"".join(shapes.paths[len(values) :])}" fill="{_NO_VALUE}"/>'
        f'<g id="areas">{own}</g><path id="halo"/><path id="chosen"/></svg>'
    )


def _legend(layer: Quantity, shown: bool) -> str:
    assert layer.classes
    keys = [
        f'<li><i style="background:{colour}"></i>{escape(label)}</li>'
        for colour, label in zip(layer.classes.colours, layer.classes.labels, strict=True)
    ]
    keys += ['<li><i class="none"></i>no value</li>'] * (not np.isfinite(layer.values).all())
    period = f", {layer.periods[layer.opening]}" if layer.periods else ""
    return (
        f'<div class="legend"{"" if shown else " hidden"}>'
        f"<p><strong>{escape(layer.name)}<span>{escape(period)}</span>:</strong> "
        f"{escape(layer.meaning)}</p><ul>{''.join(keys)}</ul></div>"
    )


def _data(atlas: Atlas, shapes: Drawing) -> str:
    """With no "<" in it, so that no name can end its element."""
    size = len(atlas.labels)
    data = {
        "labels": list(atlas.labels),
        "periods": list(atlas.periods),
        "centres": shapes.centres[:size].tolist(),
        "flags": {remark: [int(area) for area in areas] for remark, areas in atlas.flags.items()},
        "quantities": [_quantity(own) for own in atlas.quantities],
    }
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _quantity(own: Quantity) -> dict[str, Any]:
    colouring: Classes | None = own.classes
    return {
        "name": own.name,
        "unit": own.unit,
        "always": own.always,
        "opening": own.opening % len(own.values),
        "periods": list(own.periods),
        "classes": colouring and {"breaks": colouring.breaks, "colours": colouring.colours},
        "values": _listed(own.values),
        "bounds": own.bounds and [_listed(side) for side in own.bounds],
    }


def _listed(values: Floats) -> list[list[float | None]]:
    return [
        [None if value != value else int(value) if value.is_integer() and abs(value) < 1e15 else value for value in row]
        for row in _rounded(values).tolist()
    ]


def _rounded(values: Floats) -> Floats:
    """To three digits, or to as many more as tell the areas apart. Whole numbers keep all of theirs."""
    known = values[np.isfinite(values)]
    level, spread = (np.median(np.abs(known)), np.ptp(known)) if len(known) else (0, 0)
    digits = 3 + (int(np.clip(np.log10(level / spread) + 1, 0, 6)) if level > spread > 0 else 0)
    short = [
        round(value) if 10**digits <= abs(value) < 1e15 else float(f"{value:.{digits}g}") for value in known.tolist()
    ]
    rounded = np.full(values.shape, np.nan)
    rounded[np.isfinite(values)] = short
    return rounded
