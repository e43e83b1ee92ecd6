"""`season(k)` in a formula: waves over the year, from the periods' labels alone."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.data.periods.calendar import Calendar
from tractwise.errors import InputError, first_few

type Season = Callable[..., dict[str, Floats]]


class Seasons(NamedTuple):
    """It stands among a formula's functions until the rows are known."""

    calendar: Calendar | None

    def on(self, table: pd.DataFrame) -> Season:
        """A row without a period only lends its values to a spatial lag, and any will do for it."""
        positions = np.zeros(len(table), np.int64)
        if self.calendar and self.calendar.name in table:
            given = table[self.calendar.name].notna().to_numpy()
            positions[given] = self.calendar.positions(table[self.calendar.name][given])
        return self.at(positions)

    def at(self, positions: Integers) -> Season:
        def season(harmonics: Any = 1, period: Any = None) -> dict[str, Floats]:
            if self.calendar is None:
                raise InputError("season() needs to know each row's period. Name that column with time=.")
            length, elapsed = _checked_length(harmonics, period, self.calendar), self.calendar.elapsed(positions)
            waves: dict[str, Floats] = {}
            for k in range(1, harmonics + 1):
                if 2 * k == length:  # the quickest wave that the periods can show has no sine
                    return waves | {f"cos{k}": np.cos(np.pi * np.floor(elapsed))}
                angles = 2 * np.pi * k * (elapsed % length) / length
                waves |= {f"sin{k}": np.sin(angles), f"cos{k}": np.cos(angles)}
            return waves

        return season


def _checked_length(harmonics: Any, period: Any, calendar: Calendar) -> float:
    """Of the cycle, in periods."""
    if not isinstance(harmonics, Integral) or isinstance(harmonics, bool) or int(harmonics) < 1:
        raise InputError("season() takes the number of waves, which is 1 or more, as in season(2).")
    if period is not None and not (isinstance(period, Real) and 2 <= float(period) < np.inf):
        raise InputError("In season(), period= is how many periods a cycle takes: 2 or more, as in period=12.")
    if (length := period or calendar.per_year) is None:
        raise InputError(
            f"season() cannot tell the time of year from the periods {first_few(calendar.labels, 3)}. Say how many "
            f"make a year, as in season({harmonics}, period=12)."
        )
    if (most := int(float(length) / 2)) < int(harmonics):
        way_out = f"Use season({most}) or fewer." if most else "Remove season(), or give a longer cycle as period=."
        raise InputError(f"season({harmonics}) has too many waves for a cycle of {length:.4g} periods. {way_out}")
    return float(length)
