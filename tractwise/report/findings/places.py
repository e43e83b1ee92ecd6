"""Lists of places by name: the highest risks, the most excess events, the hot spots and the highest forecasts."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.errors import counted, first_few
from tractwise.report.document import Section, figure, to_precision
from tractwise.report.findings.values import RELATIVE_RISK, AreaValues

FALSE_DISCOVERY = 0.05
_MOST_MARKED = 3  # in a list

type Columns = dict[str, Callable[[int], str]]  # by heading, how to write an area's cell


def place_sections(values: AreaValues, rows: int) -> list[Section]:
    sections = _forecasts(values, rows)
    if _is_flat(values.risk[-1]):
        return sections
    return [*sections, _highest(values, rows), *_excess(values, rows), _hot_spots(values, rows)]


def place_points(values: AreaValues) -> list[tuple[str, str]]:
    """The heads of those lists, for the findings."""
    points, ahead = [], values.forecast

    def heads(scores: Floats, marks: bool = True) -> str:
        found = [values.labels[area] for area in _ranked(scores, values.tiny & marks, 3)[0]]
        return "; ".join(f"area {label}" if label.isdigit() else label for label in found)

    if ahead is not None:
        total = "" if ahead.total is None else f"{_with_range(*ahead.total.iloc[0][['mean', 'lower', 'upper']])}. "
        points.append(
            (f"Forecast for {ahead.periods.astype(str)[0]}", f"{total}Highest in {heads(ahead.mean[0], False)}.")
        )
    if not _is_flat(values.risk[-1]):
        points.append((_highest_title(values), f"{heads(values.risk[-1])}."))
        if values.size_name and (most := heads(_excess_scores(values))):
            points.append((f"Most excess events{values.when}", f"{most}."))
        hot = f"{int(values.hot.sum()):,} of the {counted(len(values.ids), 'area')}" if values.hot.any() else "no area"
        said = f"{hot} can be said to lie above the overall level, {_level(values)}."
        points += [(f"Hot spots{values.when}", said)] * (not values.caveat)
    return points


def amount(value: float) -> str:
    """A count, an exposure or an expected count."""
    return f"{value:,.0f}" if abs(value) >= 100 or float(value).is_integer() else figure(value, 3 - (abs(value) < 1))


def _highest_title(values: AreaValues) -> str:
    return f"Highest {'risk' if values.size_name else f'expected {values.outcome}'}{values.when}"


def _highest(values: AreaValues, rows: int) -> Section:
    lead = f"The overall level is {_level(values)}."
    return _list(values, _highest_title(values), lead, values.risk[-1], _risk_columns(values), rows)


def _excess(values: AreaValues, rows: int) -> list[Section]:
    """Without an exposure the list would be that of the highest."""
    if not values.size_name:
        return []
    excess, lower, upper = values.excess
    columns: Columns = {"Excess": lambda area: amount(excess[area])}
    columns["95% interval"] = lambda area: f"{amount(lower[area])} to {amount(upper[area])}"
    lead = f"{'Observed' if values.caveat else 'Estimated'} events beyond those that the overall level would give."
    return [_list(values, f"Most excess events{values.when}", lead, _excess_scores(values), columns, rows)]


def _excess_scores(values: AreaValues) -> Floats:
    return np.where(values.excess[0] > 0, values.excess[0], np.nan)


def _hot_spots(values: AreaValues, rows: int) -> Section:
    title, count = f"Hot spots{values.when}", int(values.hot.sum())
    if values.caveat:
        return Section(title, lead="None is named, since this fit's risks do not follow the areas' own outcomes.")
    if not count:
        return Section(title, lead="No area is surely enough above the overall level to be called one.")
    least = (
        f" The surest come first, and the least sure has a chance of {_percent(values.exceedance[values.hot].min())}."
    )
    lead = (
        f"{counted(count, 'area')} likely to lie above the overall level. At most {FALSE_DISCOVERY:.0%} "
        f"of them are expected to be false alarms.{least * (count > 1)}"
    )
    order = np.lexsort([values.lower[-1], values.exceedance.round(2)]).argsort()
    columns = _risk_columns(values) | {"Chance": lambda area: _percent(float(values.exceedance[area]))}
    return _list(values, title, lead, np.where(values.hot, order, np.nan), columns, rows)


def _forecasts(values: AreaValues, rows: int) -> list[Section]:
    if (ahead := values.forecast) is None:
        return []
    periods = ahead.periods.astype(str)
    columns: Columns = {"Forecast": lambda area: amount(ahead.mean[0, area])}
    columns["95% interval"] = lambda area: f"{amount(ahead.lower[0, area])} to {amount(ahead.upper[0, area])}"
    lead = f"The expected {values.outcome}, and the range in which it should fall."
    # The rank of a count does not rest on its exposure.
    sections = [_list(values, f"Highest forecasts for {periods[0]}", lead, ahead.mean[0], columns, rows, False)]
    if len(periods) > 1 and ahead.total is not None:
        total = ahead.total.map(amount).set_axis(periods)
        table = pd.DataFrame({"Forecast": total["mean"], "95% interval": total["lower"] + " to " + total["upper"]})
        sections.append(Section("Forecast for all areas together", table))
    return sections


def _risk_columns(values: AreaValues) -> Columns:
    risk, lower, upper = (own[-1] * values.per for own in (values.risk, values.lower, values.upper))

    def written(own: Floats, area: int) -> str:
        return to_precision(own[area], float(np.nanmax(risk) - np.nanmin(risk)))

    return {
        values.risk_name: lambda area: written(risk, area),
        "95% interval": lambda area: f"{written(lower, area)} to {written(upper, area)}",
    }


def _list(
    values: AreaValues, title: str, lead: str, scores: Floats, columns: Columns, rows: int, marks: bool = True
) -> Section:
    plain, marked = _ranked(scores, values.tiny & marks, rows)
    if not len(areas := [*plain, *marked[:_MOST_MARKED]]):
        return Section(title, lead="There is none.")
    when = values.when * (not marks)
    columns = columns | {f"Observed{when}": lambda area: amount(values.observed[-1, area])}
    if values.size_name:
        heading = values.size_name + when + " " * (values.size_name in columns)
        columns[heading] = lambda area: amount(values.size[-1, area])
    labels = [values.labels[area] + " *" * (area in marked) for area in areas]
    table = pd.DataFrame({heading: [write(area) for area in areas] for heading, write in columns.items()}, labels)
    remark = (
        f"* Would rank higher, but on a tiny exposure: {values.size_name} under {amount(values.least_size)}, "
        "a tenth of the median."
    )
    if len(others := marked[_MOST_MARKED:]):
        remark += f" So would {first_few([values.labels[area] for area in others], 3)}."
    return Section(title, table, remarks=[remark] * bool(len(marked)), lead=lead)


def _ranked(scores: Floats, tiny: Flags, rows: int) -> tuple[Integers, Integers]:
    """The highest areas that are not tiny, and the tiny ones that would have stood among them."""
    order = np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum() + np.isposinf(scores).sum()]
    plain = np.flatnonzero(~tiny[order])[:rows]
    reached = order[: plain[-1]] if len(plain) == rows else order
    return order[plain], reached[tiny[reached]]


def _is_flat(risks: Floats) -> bool:
    """Whether there is nothing to rank, as in a model of the intercept alone."""
    known = risks[np.isfinite(risks)]
    return not len(known) or bool(np.ptp(known) <= 1e-9 * np.abs(known).max())


def _level(values: AreaValues) -> str:
    level = figure(float(f"{values.level * values.per:.6g}"))
    if values.unit.startswith(RELATIVE_RISK):
        return f"a {RELATIVE_RISK} of {level}{values.unit.removeprefix(RELATIVE_RISK)}"
    place = "in one of an area's rows" if values.has_strata else "in an area"
    unit = values.unit.removeprefix(f"{values.outcome} ") if values.size_name else place
    return f"{level} {unit}"


def _with_range(mean: float, lower: float, upper: float) -> str:
    return f"{amount(mean)} in all, from {amount(lower)} to {amount(upper)}"


def _percent(share: float) -> str:
    return ">99%" if share > 0.99 else f"{share:.0%}"
