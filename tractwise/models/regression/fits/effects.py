"""A regression's effects, as tables and as plots."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from tractwise.errors import InputError
from tractwise.models.regression.fits.areas import AreaResults
from tractwise.models.regression.summaries.effects import EffectTables
from tractwise.report.plots import scales
from tractwise.report.plots.effects import draw_curve, draw_levels
from tractwise.report.plots.maps import Layer, draw_map
from tractwise.report.plots.pictures import Plate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectResults(AreaResults):
    @cached_property
    def effects(self) -> EffectTables:
        """A table for each effect, by its name: "area", a group's column, "s(x)" or "varying(x)"."""
        return EffectTables((), {})

    def plot_effect(self, name: str, *, shapes: Any = None, ax: "Axes | None" = None) -> "Axes":
        """One of `effects`: a map if it is by area, a curve if it runs along a scale, and else its levels side by side.

        `shapes` places the areas, as in `plot_map`.
        """
        table, terms = self.effects[name], self._spec.design.effect_terms
        effect = next(own for own in self._spec.effects if own.name == name)
        values = terms[name].values if name in terms and terms[name].values.dtype.kind in "iuf" else None
        if effect.dimension == "area":  # with values of its own, it is their slope
            unit = self._eta_unit + (f", for one unit more of {terms[name].source}" if values is not None else "")
            title = "Area effects" if effect is self._spec.spatial else effect.title
            layer = Layer(table["estimate"].to_numpy(), self._titled(title), unit, scales.by_sign)
            return draw_map(layer, self._cells.locate(shapes), ax)
        if shapes is not None:
            raise InputError(f"shapes= places the areas of a map, and the effect {name!r} is not by area.")
        title, unit = self._titled(f"{effect.title}, with 95% intervals"), f"Effect ({self._eta_unit})"
        if pd.api.types.is_string_dtype(table.index):
            return draw_levels(table, title, unit, ax)
        return draw_curve(table, title, unit, values, ax)

    @property
    def _other_effects(self) -> list[str]:
        """The names of all but the area effects, which have a map and a file of their own."""
        return [own.name for own in self._spec.effects if own is not self._spec.spatial and own.name in self.effects]

    @property
    def _lacking(self) -> dict[str, str]:
        """What a prediction from the coefficients and the area effects would leave out. `tw.predict` refuses them."""
        parts = [*self._other_effects, *["zero_share"] * self._spec.zero_inflated]
        return {"beside": " + ".join(parts)} if parts else {}

    def _plates(self, shapes: Any) -> Iterator[Plate]:
        yield from super()._plates(shapes)
        for effect in (own for own in self._spec.effects if own.name in self._other_effects):
            plot = partial(
                self.plot_effect, effect.name, shapes=shapes if effect.dimension in ("area", "area_period") else None
            )
            yield f"The effect {effect.title}.", plot

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: self.effects[name] for name in self._other_effects}
        tables = {name: table.set_axis(table.index.to_flat_index().map(str)) for name, table in tables.items()}
        return super()._tables() | ({"effects": pd.concat(tables, names=["effect", "level"])} if tables else {})
