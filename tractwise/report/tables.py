"""Tables of estimates, written out for a report."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from tractwise.report.document import figure, p_value, to_precision

_HEADINGS = {"estimate": "Estimate", "median": "Median", "lower": "2.5%", "upper": "97.5%"}


def estimate_table(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Those of `columns` that the table has, as text under readable headings."""
    plain: dict[str, tuple[str, Callable[[float], str]]] = {
        "se": ("SE", figure),
        "z": ("z", "{:.2f}".format),
        "p": ("p", p_value),
        "ess": ("ESS", "{:,.0f}".format),
        "r_hat": ("R-hat", "{:.3f}".format),
    }
    text = {}
    for name in (name for name in columns if name in table):
        if name in plain:
            text[plain[name][0]] = [plain[name][1](value) for value in table[name]]
        else:
            text[_HEADINGS[name]] = list(map(to_precision, table[name], table["se"]))
    return pd.DataFrame(text, table.index)


def statistics_table(statistics: pd.Series, labels: Mapping[str, str]) -> pd.DataFrame:
    values = {label: statistics[name] for name, label in labels.items() if name in statistics}
    return pd.DataFrame(
        {"": {label: f"{value:,.1f}" if abs(value) >= 10 else figure(value) for label, value in values.items()}}
    )


def written(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """These columns as text, from the heading and the writing function of each."""
    return pd.DataFrame(
        {heading: list(map(write, table[name])) for name, (heading, write) in columns.items()}, table.index
    )
