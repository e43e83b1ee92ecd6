"""What every fit is and does, whatever its model and method: its tables, its verdict, its report and its file."""

import os
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import pandas as pd
import xarray as xr

from tractwise.arrays import Floats
from tractwise.errors import ConvergenceWarning, InputError, warn_of
from tractwise.models.common.draws import was_interrupted
from tractwise.models.common.outputs import Outputs
from tractwise.report.document import Report, Section
from tractwise.storage.saved_file import Record, write_record

_DOUBT = "NOT CONVERGED: do not rely on these figures."


class Fit(Outputs):
    """A fit works from its frozen specification alone. The model that made or opened it then sets `model`."""

    model: Any  #: The model that was fitted.
    _kind: ClassVar[str]  # of model, as its saved file names it
    _fault_heading = "This fit has not converged."
    _caution_category: type[Warning] = UserWarning

    def __init__(self, spec: Any) -> None:
        self._spec = spec

    @cached_property
    @abstractmethod
    def coefficients(self) -> pd.DataFrame:
        """By term, in the covariates' own units: the estimate, its standard error, 95% interval and test."""

    @cached_property
    @abstractmethod
    def statistics(self) -> pd.Series:
        """The measures of fit, by name."""

    @cached_property
    @abstractmethod
    def fitted(self) -> pd.Series:
        """The expected outcomes."""

    @cached_property
    def residuals(self) -> pd.Series:
        """Observed minus fitted; NaN where the outcome is missing."""
        return (self._outcome - self.fitted).rename("residual")

    @property
    def converged(self) -> bool:
        """Whether the fit passed every check. The report's first lines give the reasons."""
        return not self._faults()

    @abstractmethod
    def predict(self, new_data: pd.DataFrame | None = None) -> pd.DataFrame: ...

    def loo(self) -> Any:
        """Leave-one-out, which only a fit by a sampler has."""
        raise InputError(
            "Leave-one-out needs the posterior draws of all the rows. Use tw.cross_validate(fit) for maximum "
            "likelihood, blocks and GCE, and model.backtest() or method='mcmc' for a panel."
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `tw.load` and ArviZ can open."""
        write_record(self._record(), Path(path))

    @property
    def _outcome(self) -> Floats:
        """In the order of `fitted`."""
        return self._spec.design.y

    @property
    def _idata(self) -> xr.DataTree | None:
        """Only a fit by a sampler has draws."""
        return getattr(self, "idata", None)

    @property
    def _interrupted(self) -> bool:
        return self._idata is not None and was_interrupted(self._idata)

    @abstractmethod
    def _faults(self) -> list[str]:
        """Sentences on why the fit cannot be trusted and what to do; none if it can."""

    def _cautions(self) -> list[str]:
        """Sentences that deserve a warning, though the fit has converged."""
        return self._tail_notes()

    def _tail_notes(self) -> list[str]:
        """Those of the cautions that say where a median stands in for a mean. Opening a saved fit repeats them."""
        return []

    def _warn(self) -> None:
        warn_of(self._cautions(), self._caution_category)
        if faults := self._faults():
            warn_of([f"{self._fault_heading} {' '.join(faults)}"], ConvergenceWarning)

    def _record(self) -> Record:
        """The model and any draws. Each kind of fit adds its own parts, and reads them back in `_from_record`."""
        return replace(self._spec.to_record().with_fields(kind=self._kind), idata=self._idata)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"coefficients": self.coefficients, "predictions": self.predict().assign(residual=self.residuals)}


class Predicted(NamedTuple):
    """What a fit says of rows that were hidden from it."""

    table: pd.DataFrame  # mean, lower, upper and elpd
    faults: list[str]
    medians: tuple[Any, ...] = ()  # the ids whose `mean` is a median


def fit_report(
    fit: Fit, title: str, success: str, facts: dict[str, str], sections: Sequence[Section], doubt: str = _DOUBT
) -> Report:
    """Any fit's report. Its verdict is `success` or else, after `doubt`, the fit's faults."""
    faults, title = fit._faults(), f"{title} (interrupted, incomplete)" if fit._interrupted else title
    return Report(title, not faults, " ".join([doubt, *faults]) if faults else success, facts, sections)


def is_incomplete(fit: Fit) -> bool:
    return fit._interrupted
