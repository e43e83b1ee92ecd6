"""Everything that a fit says of its areas, in one table."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.report.findings.values import AreaValues

_BY_CELL = {"observed": "observed", "exposure": "size", "fitted": "fitted"}
_BY_CELL |= {"risk": "risk", "risk_lower": "lower", "risk_upper": "upper"}
_SHORT = {"_lower": "_lo", "_upper": "_hi", "area_effect": "effect", "tiny_exposure": "tiny", "_residual": ""}
_SHORT |= {"forecast": "fc", "_period": "_when"}


def area_table(values: AreaValues) -> pd.DataFrame:
    """A row for each area. With periods it is about the last one, and any forecast has columns for each of its own."""
    columns: dict[str, Any] = {} if values.names is None else {"name": values.names.array}
    columns |= {} if values.periods is None else {"period": values.periods.astype(str)[-1]}
    columns |= {name: cells[-1] for name, cells in _by_cell(values).items()}
    columns |= {"exceedance": values.exceedance, "hot_spot": values.hot.astype(int)}
    if values.size_name:
        columns |= dict(zip(("excess", "excess_lower", "excess_upper"), values.excess, strict=True))
        columns["tiny_exposure"] = values.tiny.astype(int)
    for measure in values.measures:
        columns[measure.column] = measure.values
        columns |= zip((f"{measure.column}_lower", f"{measure.column}_upper"), measure.bounds or (), strict=False)
    if ahead := values.forecast:
        for step, period in enumerate(ahead.periods.astype(str)):
            name = f"forecast_{step + 1}" if step else "forecast"
            columns |= {f"{name}_period": period, name: ahead.mean[step]}
            columns |= {f"{name}_lower": ahead.lower[step], f"{name}_upper": ahead.upper[step]}
    return _unlike_its_index(pd.DataFrame(columns, values.ids))


def short_name(name: str) -> str:
    """For DBF, which has ten bytes."""
    for long, short in _SHORT.items():
        name = name.replace(long, short)
    return name


def period_table(values: AreaValues) -> pd.DataFrame:
    """A row for each area and period."""
    assert values.periods is not None
    columns: dict[str, Any] = {} if values.names is None else {"name": np.tile(values.names, len(values.periods))}
    columns |= {name: cells.ravel() for name, cells in _by_cell(values).items()}
    return _unlike_its_index(
        pd.DataFrame(columns, pd.MultiIndex.from_product([values.periods, values.ids]).swaplevel())
    )


def _by_cell(values: AreaValues) -> dict[str, Any]:
    return {name: getattr(values, own) for name, own in _BY_CELL.items() if own != "size" or values.size_name}


def _unlike_its_index(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={name: f"{name}_" for name in table.index.names})
