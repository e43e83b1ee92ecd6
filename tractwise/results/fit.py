"""What every fit can do: report itself, warn, and save itself and its report."""

import os
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tractwise.errors import ConvergenceWarning, InputError
from tractwise.report.document import Report
from tractwise.report.plots.plates import Plate
from tractwise.report.printable import Reported
from tractwise.results.export import write_page
from tractwise.results.storage import Record, write_record


class Fit(Reported):
    _fault_heading = "This fit has not converged."
    _caution_category: type[Warning] = UserWarning

    @property
    def converged(self) -> bool:
        """Whether the fit passed every check. The report's first lines give the reasons."""
        return not self._faults()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `tw.load` and ArviZ can open."""
        write_record(self._record(), Path(path))

    def loo(self) -> Any:
        """Leave-one-out, which only a sampled regression has."""
        raise InputError(
            "Leave-one-out needs the posterior draws of a tw.Regression. Use tw.cross_validate(fit) for maximum "
            "likelihood, blocks and GCE, and model.backtest() for a panel."
        )

    def save_report(self, path: str | os.PathLike[str], *, full: bool = False, shapes: Any = None) -> None:
        """Write the verdict, the tables and the plots to one HTML file that needs no network.

        `full` adds the rest of a regression's `report()`. `shapes` places the areas, as in `plot_map`.
        """
        write_page(self._full_report() if full else self._report(), Path(path), self._plates(shapes))

    def _full_report(self) -> Report:
        return self._report()

    @abstractmethod
    def _plates(self, shapes: Any) -> Iterator[Plate]:
        """The plots of the saved report."""

    def _cautions(self) -> list[str]:
        """Sentences that deserve a warning, though the fit has converged."""
        return []

    def _warn(self) -> None:
        for caution in self._cautions():
            warnings.warn(caution, self._caution_category, stacklevel=3)
        if faults := self._faults():
            warnings.warn(f"{self._fault_heading} {' '.join(faults)}", ConvergenceWarning, stacklevel=3)

    @abstractmethod
    def _faults(self) -> list[str]:
        """Sentences on why the fit cannot be trusted and what to do; none if it can."""

    @abstractmethod
    def _report(self) -> Report: ...

    @abstractmethod
    def _record(self) -> Record: ...
