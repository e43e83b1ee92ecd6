"""What every fit can do: report itself, warn, and save itself."""

import os
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from tractwise.errors import ConvergenceWarning, InputError
from tractwise.report.document import Report
from tractwise.report.html import as_fragment
from tractwise.report.text import as_text
from tractwise.results.storage import Record, write_record


class Fit(ABC):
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

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_fragment(self._report())

    def _warn(self) -> None:
        if faults := self._faults():
            warnings.warn(f"This fit has not converged. {' '.join(faults)}", ConvergenceWarning, stacklevel=3)

    @abstractmethod
    def _faults(self) -> list[str]:
        """Sentences on why the fit cannot be trusted and what to do; none if it can."""

    @abstractmethod
    def _report(self) -> Report: ...

    @abstractmethod
    def _record(self) -> Record: ...
