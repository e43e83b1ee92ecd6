"""The layers of the interactive map, and the figures that it gives for an area."""

from collections.abc import Iterator

import numpy as np

from tractwise.report.findings.values import AreaValues, Outlook
from tractwise.report.page.atlas import Atlas, Classes, Quantity, classes, classes_at
from tractwise.report.plots import scales
from tractwise.report.plots.canvas import ORANGE, number
from tractwise.report.plots.places import Places

_MOST_CELLS = 80_000  # areas times periods, which take about 2 MB
_PROBABILITIES = [5.0, 20.0, 80.0, 95.0]


def atlas_of(values: AreaValues, places: Places) -> Atlas:
    room, remarks = max(_MOST_CELLS // len(values.ids), 2), []
    ahead = values.forecast
    steps = 0 if ahead is None else min(len(ahead.periods), max(room // 4, 1))
    if len(values.risk) > room - steps:
        remarks.append(f"The map has the last {room - steps:,} of the {len(values.risk):,} periods.")
    if ahead is not None and steps < len(ahead.periods):
        remarks.append(f"The map has the first {steps:,} periods of the forecast.")
    remarks += ["There are no outlines, so each area is a dot."] * (places.starts is None)
    quantities = [*(_forecasts(values, ahead, steps) if ahead else ()), *_estimates(values, room - steps)]
    flags = {
        f"A hot spot{values.when}.": np.flatnonzero(values.hot_areas).tolist(),
        "Its exposure is tiny, so take its risk with care.": np.flatnonzero(values.tiny).tolist(),
    }
    past = [] if values.periods is None else list(values.periods.astype(str)[steps - room :])
    periods = past + ([] if ahead is None else list(ahead.periods.astype(str)[:steps]))
    return Atlas(places, values.labels, periods, quantities, dict(flags), remarks)


def _forecasts(values: AreaValues, ahead: Outlook, steps: int) -> Iterator[Quantity]:
    periods = list(ahead.periods.astype(str)[:steps])
    mean, lower, upper, size = (own[:steps] for own in (ahead.mean, ahead.lower, ahead.upper, ahead.size))
    meaning = f"expected {values.outcome}"
    yield Quantity(
        "Forecast", mean, (lower, upper), periods, classes(mean, scales.sequential), meaning, always=True, opening=0
    )
    if values.size_name:
        mean, lower, upper = np.array([mean, lower, upper]) * values.per / np.where(size > 0, size, np.nan)
        yield Quantity(
            "Forecast rate", mean, (lower, upper), periods, classes(mean, scales.sequential), values.unit, opening=0
        )


def _estimates(values: AreaValues, room: int) -> Iterator[Quantity]:
    periods = [] if values.periods is None else list(values.periods.astype(str)[-room:])
    risk, lower, upper = (own[-room:] * values.per for own in (values.risk, values.lower, values.upper))
    observed, size, last = values.observed[-room:], values.size[-room:], periods[-1:]
    per = f" per {values.per:,.0f}" * (values.per > 1)
    meaning = values.unit if values.size_name else f"{values.outcome}, as the model estimates it"
    colours = classes(risk, scales.sequential)
    yield Quantity(values.risk_name, risk, (lower, upper), periods, colours, meaning, per, always=True)
    colours = classes(observed, scales.sequential, whole=not np.any(np.nan_to_num(observed) % 1))
    yield Quantity("Observed", observed, None, periods, colours, values.outcome, always=True)
    if values.size_name:
        steady = bool((size == size[-1]).all())
        yield Quantity(values.size_name, size[-1:] if steady else size, None, () if steady else periods, always=True)
        excess, *bounds = values.excess[:, None]
        meaning = f"{values.outcome} beyond what the overall level would give"
        yield Quantity("Excess", excess, (bounds[0], bounds[1]), last, classes(excess, scales.diverging), meaning)
    meaning = f"the chance, in %, of lying above the overall level, {number(values.level * values.per)}"
    colours = classes_at(_PROBABILITIES, scales.probability(values.exceedance))
    yield Quantity("Exceedance", np.rint(100.0 * values.exceedance[None]), None, last, colours, meaning, "%")
    if values.hot_areas.any():
        colours = Classes([0.5], ["#f4f4f4", ORANGE], ["other areas", "hot spots"])
        yield Quantity(
            "Hot spots",
            values.hot_areas[None].astype(float),
            None,
            last,
            colours,
            "areas surely above the overall level",
        )
    for _, name, meaning, own, ends in values.measures:
        interval = ends and (ends[0][None], ends[1][None])
        yield Quantity(name, own[None], interval, (), classes(own, scales.by_sign), meaning)
