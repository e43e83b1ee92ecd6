"""What an update took in: the new counts beside their forecast, and which of them were well above it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from tractwise.data.area_names import row_labels
from tractwise.errors import counted
from tractwise.models.common.merging import History
from tractwise.report.document import Section, figure, p_value
from tractwise.storage.saved_file import Record

_SHOWN, _FALSE_DISCOVERY = 10, 0.05
_COLUMNS = ["observed", "mean", "lower", "upper", "p", "q", "surprising"]


@dataclass(frozen=True, eq=False)
class Update:
    new_counts: pd.DataFrame  # by area and period
    notes: tuple[str, ...]
    by_chance: float = 0.0  # how many surprises the forecast itself expected
    total: str = ""  # a sentence on the whole map

    @classmethod
    def of(cls, observed: pd.Series, forecast: Any, notes: list[str]) -> "Update":
        """`forecast` has its cells in the order of `observed`. It is None if there was none."""
        if forecast is None or not (known := observed.notna().to_numpy()).any():
            empty = pd.DataFrame(columns=_COLUMNS, index=observed.index[:0], dtype=float)
            return cls(empty.astype({"surprising": bool}), tuple(notes))
        table, counts = forecast.table(), observed.fillna(0).to_numpy(float)
        p = np.clip(forecast.probability(counts), 0, 1)
        by_chance = (1 - forecast.cdf(table["upper"].to_numpy()))[known].sum()
        table = table.assign(observed=counts, p=p, surprising=counts > table["upper"])[known]
        table["q"] = false_discovery_control(table["p"])
        total = "The new counts add up to {:,.0f}, and their forecasts to {:,.0f}.".format(*table[_COLUMNS[:2]].sum())
        return cls(table[_COLUMNS], tuple(notes), float(by_chance), total)

    @property
    def surprises(self) -> pd.DataFrame:
        table = self.new_counts[self.new_counts["surprising"]].drop(columns="surprising")
        return table.iloc[np.lexsort([table["mean"] - table["observed"], table["p"]])]

    def section(self, names: pd.Series | None = None) -> Section:
        """For the report. `names` are the areas', by id."""
        shown = self.surprises.head(_SHOWN)
        remarks = [self._findings()] * bool(len(self.new_counts)) + list(self.notes)
        if shown.empty:
            return Section("New counts", remarks=remarks)
        labels = [", ".join(map(str, cell)) for cell in row_labels(shown.index, names)]
        columns = {
            "Count": [f"{count:,.0f}" for count in shown["observed"]],
            "Forecast": list(map(figure, shown["mean"])),
            "95% interval": [f"{low:,.0f} to {high:,.0f}" for low, high in shown[["lower", "upper"]].to_numpy()],
            "Chance of so many": list(map(p_value, shown["p"])),
            "Stands out": np.where(shown["q"] <= _FALSE_DISCOVERY, "yes", "no"),
        }
        return Section("New counts well above their forecast", pd.DataFrame(columns, labels), remarks=remarks)

    def _findings(self) -> str:
        found, whole = self.surprises, counted(len(self.new_counts), "new count")
        if found.empty:
            return f"None of the {whole} was above its forecast's 95% interval. {self.total}"
        clear = int((found["q"] <= _FALSE_DISCOVERY).sum())
        return (
            f"{len(found):,} of the {whole} {'was' if len(found) == 1 else 'were'} above the forecast's 95% interval, "
            f"where chance alone would put about {self.by_chance:,.1f}. Allowing for how many were compared, "
            f"{f'{clear:,}' if clear else 'none'} stand{'s' * (clear < 2)} out. {self.total}"
        ) + f" The first {_SHOWN} are shown." * (len(found) > _SHOWN)

    def added_to(self, record: Record) -> Record:
        fields = {"notes": self.notes, "by_chance": self.by_chance, "total": self.total}
        return record.with_fields(update=fields).with_tables(new_counts=self.new_counts)

    @classmethod
    def from_record(cls, record: Record) -> "Update | None":
        if (own := record.fields.get("update")) is None:
            return None
        return cls(record.tables["new_counts"], tuple(own["notes"]), own["by_chance"], own["total"])


class Updated:
    """The part of a fit that only the result of `update` fills."""

    _update: Update | None = None

    @property
    def _history(self) -> History | None:
        """None for a fit that has no periods."""
        return None

    @property
    def new_counts(self) -> pd.DataFrame | None:
        """After `update`, each count of the added periods, `observed`, beside the forecast that was made without it.

        `p` is the chance of at least so many, and `q` is that adjusted for the number of counts (Benjamini and
        Hochberg 1995). A count is `surprising` if it is above the forecast's 95% interval.
        """
        return self._update and self._update.new_counts.copy()

    @property
    def surprises(self) -> pd.DataFrame | None:
        """After `update`, those of `new_counts` that were well above their forecast, the least likely first."""
        return self._update and self._update.surprises


def history_in(fit: Any) -> History | None:
    return fit._history if isinstance(fit, Updated) else None
