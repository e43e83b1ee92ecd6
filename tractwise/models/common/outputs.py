"""What a fit hands over: its report, as text and as a page, and its tables as files."""

import os
from abc import abstractmethod
from pathlib import Path
from typing import Any

import pandas as pd

from tractwise.errors import InputError, check_option
from tractwise.models.common.findings import Findings, Found
from tractwise.report.document import Report
from tractwise.report.findings.by_area import area_table, period_table, short_name
from tractwise.report.findings.layers import atlas_of
from tractwise.report.page.atlas import Atlas
from tractwise.report.plots.maps import draw_map
from tractwise.report.plots.pictures import Plate
from tractwise.report.plots.places import outlines
from tractwise.report.printable import Printable, Reported
from tractwise.storage import geopackage
from tractwise.storage.export import WRITERS, beside, write_page, write_tables

AREA_FILES = ("by_area.csv", "by_area.gpkg", "by_period.csv")
_MOST_INTERACTIVE = 20_000  # areas, beyond which the page's map is a picture
_LISTED = 10  # places in each of the page's lists
_NO_PLACES = (
    "There is no map, since the data have no outlines and no columns x and y or lon and lat. For one, give the "
    "outlines as areas= or --areas, or pass shapes= to save_report."
)


class Outputs(Findings, Reported):
    """The part of `Fit` that reports and exports."""

    def report(
        self,
        *,
        steps: int | None = None,
        new_data: pd.DataFrame | None = None,
        backtest: Any = None,
        elasticities: str | None = None,
    ) -> Printable:
        """The full report: the findings and the headlines, and then for a regression every figure of CrimeStat's.

        Parameters
        ----------
        steps, new_data : as in `forecast`, for a fit with periods. The default is the next period.
        backtest : the result of `model.backtest()`, to report too.
        elasticities : a covariate whose `elasticities` to report too.
        """
        return report_of(self, self._found(steps, new_data, backtest, elasticities), True)

    def save_report(
        self,
        path: str | os.PathLike[str],
        *,
        full: bool = False,
        shapes: Any = None,
        steps: int | None = None,
        new_data: pd.DataFrame | None = None,
        backtest: Any = None,
        elasticities: str | None = None,
    ) -> None:
        """Write the findings, an interactive map, the tables and the plots to one HTML file that needs no network.

        `full` adds the rest of a regression's `report()`, and the last four are as there. `shapes` places the areas,
        as in `plot_map`.
        """
        self._write_page(Path(path), full, shapes, self._found(steps, new_data, backtest, elasticities))

    def export(
        self,
        folder: str | os.PathLike[str],
        format: str = "csv",
        *,
        shapes: Any = None,
        steps: int | None = None,
        new_data: pd.DataFrame | None = None,
        elasticities: str | None = None,
    ) -> None:
        """Write the fit's tables as "csv" or "dbf", with everything about the areas in one, `by_area`.

        If the areas have outlines, in the data or in `shapes`, that table is also written with them as a GeoPackage.
        The last three are as in `report`.
        """
        check_option("format", format, WRITERS)
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
        self._write_tables(Path(folder), format, shapes, self._found(steps, new_data, None, elasticities))

    @abstractmethod
    def _report(self, full: bool = False) -> Report:
        """All but the findings."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """Those that are written to a folder, by the names of their files."""

    def _shown(self) -> Report:
        return self._headlines(self._report())

    def _write_page(self, path: Path, full: bool, shapes: Any, found: Found) -> None:
        report = self._with_findings(self._report(full), found, _LISTED)
        write_page(report, path, [*self._plates(shapes), *found.further.plates], self._map(shapes, found))

    def _map(self, shapes: Any, found: Found) -> Atlas | Plate | str:
        try:
            places = self._cells.locate(shapes)
        except InputError:
            if shapes is not None:
                raise
            return _NO_PLACES
        if places.size > _MOST_INTERACTIVE:
            caption = f"Map of each area's estimated risk. Above {_MOST_INTERACTIVE:,} areas it is a picture."
            return caption, lambda: draw_map(self._layer("risk"), places)
        return atlas_of(found.values, places)

    def _write_tables(self, folder: Path, format: str, shapes: Any, found: Found) -> None:
        cells, own = self._cells, area_table(found.values)
        drawn = outlines(cells.ids, cells.table, shapes)
        data = cells.table if cells.periods is None else cells.table.iloc[:, :0]
        data = data.drop(columns=[name for name in data if name in own and _same_text(data[name], own[name])])
        tables = {"by_area": own} | ({} if cells.periods is None else {"by_period": period_table(found.values)})
        tables = {name: table.rename(columns=short_name if format == "dbf" else str) for name, table in tables.items()}
        write_tables(self._tables() | tables | {"by_area": beside(data, tables["by_area"])}, folder, format)
        if drawn is not None:
            by_area = beside(data, own).rename_axis(cells.ids.name or "row")
            geopackage.write(by_area, drawn, folder / AREA_FILES[1], own.shape[1])


def report_of(fit: Outputs, found: Found, full: bool) -> Printable:
    return Printable(fit._with_findings(fit._report(full), found))


def found_in(fit: Outputs, **asked: Any) -> Found:
    """The arguments are those of `report`."""
    return fit._found(**asked)


def write_folder(fit: Outputs, folder: Path, page: Path, full: bool, found: Found | None) -> None:
    """What `export` and `save_report` write, from findings that are worked out once."""
    fit._write_tables(folder, "csv", None, found := found or fit._found())
    fit._write_page(page, full, None, found)


def _same_text(given: pd.Series, own: pd.Series) -> bool:
    """Whether a column of the data would only repeat ours, as the names may."""
    return given.astype("str").reset_index(drop=True).equals(own.astype("str").reset_index(drop=True))
