"""The counts' dependence in space and in time, before any fit (section 3.2)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.diagnostics.autocorrelation import moran
from tractwise.errors import counted
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.report.document import Section, figure
from tractwise.report.plots.periods import draw_exploration
from tractwise.report.printable import Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Exploration(Reported):
    """Of the counts, or of the rates if the model has an exposure."""

    moran: pd.DataFrame  #: By period: the mean, and Moran's I with its z and two-sided p under randomisation.
    autocorrelation: pd.Series  #: By lag, averaged over the areas whose values vary.

    def plot(self) -> "Figure":
        """The mean and Moran's I over time, and the autocorrelation by lag."""
        return draw_exploration(self.moran, self.autocorrelation)

    def _report(self) -> list[Section]:
        moran = self.moran.dropna()
        summary = (
            f"The median is {figure(moran['moran_i'].median())}. It is positive at the 5% level in "
            f"{((moran['p'] < 0.05) & (moran['z'] > 0)).sum()} of {counted(len(moran), 'period')}."
        )
        by_lag = self.autocorrelation.map("{:.3f}".format).to_frame("").rename(index="Lag {}".format)
        return [Section("Moran's I by period", remarks=[summary]), Section("Mean autocorrelation", by_lag)]


def explore(inputs: PanelInputs, lags: int) -> Exploration:
    values = inputs.y / np.where(inputs.size > 0, inputs.size, np.nan)
    rows = [_moran(period, inputs.neighbours.matrix) for period in values]
    by_period = pd.DataFrame(rows, inputs.grid.calendar.labels, ["mean", "moran_i", "z", "p"])
    table = pd.DataFrame(values)
    centred = (table - table.mean()).loc[:, table.max() > table.min()]
    index = pd.RangeIndex(1, min(lags, len(values) - 1) + 1, name="lag")
    means = [((centred * centred.shift(lag)).sum() / (centred**2).sum()).mean() for lag in index]
    return Exploration(by_period, pd.Series(means, index, name="autocorrelation"))


def _moran(values: Floats, links: sp.csr_array) -> list[float]:
    seen = ~np.isnan(values)
    test = moran(values[seen], links[seen][:, seen])
    return [values[seen].mean() if seen.any() else np.nan, *(test.get(name, np.nan) for name in ("value", "z", "p"))]
