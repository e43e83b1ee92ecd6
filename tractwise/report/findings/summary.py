"""The findings, put at the head of a report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.errors import InputError, counted
from tractwise.report.document import Report, Section, figure
from tractwise.report.findings.covariates import Slopes, sentences
from tractwise.report.findings.places import place_points, place_sections
from tractwise.report.findings.values import AreaValues, Measure
from tractwise.report.plots.pictures import Plate
from tractwise.report.printable import Reported, content_of

_TRUSTED = "The fit passed its checks, so its findings can be trusted as far as the model suits the data."
_TOO_MANY = "With so many areas, only report() and save_report() list them."
_RANKED = 10


@dataclass(frozen=True)
class Further:
    """Further results: what the findings say of them, and their own sections and plots."""

    points: Sequence[tuple[str, str]] = ()
    places: Sequence[Section] = ()
    sections: Sequence[Section] = ()
    plates: Sequence[Plate] = ()
    news: Sequence[Section] = ()  # before all other lists of places

    def __add__(self, other: "Further") -> "Further":
        return Further(
            *([*own, *theirs] for own, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @classmethod
    def of_elasticities(cls, covariate: str, values: AreaValues, measures: Sequence[Measure]) -> "Further":
        """Each run has two measures: in the area itself, and in all areas together."""
        own, total = measures[-2:]
        order = np.argsort(-np.abs(total.values), kind="stable")[:_RANKED]
        columns = {one.name.removeprefix("Elasticity, ").capitalize(): one.values[order] for one in measures}
        table = pd.DataFrame(columns, [values.labels[area] for area in order]).map(figure, digits=2)
        lead = f"For 1% more {covariate} in the area, the % change in its own {values.outcome}, and in the total."
        said = f"1% more in a typical area changes its {values.outcome} by {figure(np.median(measures[0].values), 2)}%"
        said += f" at first, and by {figure(np.median(own.values), 2)}% if it lasts." if len(measures) > 2 else "."
        section = Section(f"Where {covariate} moves the total most", table, lead=lead)
        return cls([(f"Elasticity of {covariate}", said)], [section])


def scored(backtest: Any) -> Further:
    if not (isinstance(backtest, Reported) and hasattr(backtest, "forecasts") and hasattr(backtest, "scores")):
        raise InputError(f"backtest must be the result of model.backtest(), not a {type(backtest).__name__}.")
    result: Any = backtest
    scores, periods = result.scores, counted(len(result.forecasts.index.unique(1)), "period")
    own, rival = scores.loc["model"], scores["mafe"].drop("model").min()
    said = (
        f"over the last {periods.removeprefix('1 ')}, an area's forecast missed by {figure(own['mafe'])} on average, "
        f"against {figure(rival)} for exponential smoothing. The 95% intervals held {own['coverage']:.0%} of the "
        "counts."
    )
    sections = content_of(backtest)
    assert not isinstance(sections, Report)
    named = [replace(section, title=f"Backtest: {section.title}") for section in sections]
    caption = "Calibration of the backtest's forecasts. The bars should be level, and the points on the line."
    return Further([("Backtest", said)], (), named, [(caption, result.plot_pit)])


def with_findings(
    report: Report,
    doubts: Sequence[str],
    slopes: Slopes,
    values: AreaValues | None,
    further: Further,
    rows: int,
) -> Report:
    """`values` is None for a map too large to rank at once. A list of places has so many `rows`."""
    doubted = "" if report.trusted and not doubts else " (in doubt: see above)"
    points = [*(place_points(values) if values else [("Places", _TOO_MANY)]), *further.points]
    findings = [
        Section(f"Findings{doubted}", points=points, remarks=[values.caveat] if values and values.caveat else [])
    ]
    findings = findings if points else []
    if said := sentences(slopes):
        lead = f"The change in {slopes.wording.subject}, other things being equal, with its 95% interval."
        remarks = [" ".join([*slopes.remarks, "These are associations, and need not be causes."])]
        findings.append(Section("What the covariates do", lead=lead, points=said, remarks=remarks))
    places = [*further.news, *(place_sections(values, rows) if values else ()), *further.places]
    sections = [*report.sections, *further.sections]
    return replace(_judged(report, doubts), findings=findings, places=places, sections=sections)


def _judged(report: Report, doubts: Sequence[str]) -> Report:
    if doubts:
        return replace(report, trusted=False, verdict=" ".join([report.verdict, "TAKE CARE:", *doubts]))
    if not report.trusted:
        return report
    first, stop, rest = report.verdict.partition(". ")
    return replace(report, verdict=f"{first}{stop.strip()} {_TRUSTED} {rest}".strip())
