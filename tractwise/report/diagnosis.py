"""The report of `tw.diagnose`."""

from typing import TYPE_CHECKING

import pandas as pd

from tractwise.report import measures
from tractwise.report.document import Report, Section, figure, notes_section, p_value
from tractwise.report.heading import input_facts
from tractwise.report.tables import written

if TYPE_CHECKING:
    from tractwise.models.diagnosis import Diagnosis


def diagnosis_report(found: "Diagnosis") -> Report:
    inputs = found._inputs
    arguments = ", ".join(f"{name}={value!r}" for name, value in found.recommendation.items())
    headings = {"min": "Least", "max": "Most", "mean": "Mean", "sd": "SD"}
    tested = f"The outcome is tested as {inputs.design.outcome} / {inputs.size_column}. " * bool(inputs.size_column)
    sections = [
        Section("Ranges", written(found.ranges, {name: (text, "{:,.6g}".format) for name, text in headings.items()})),
        _skewness(found.skewness),
        *measures.tolerance_sections(found.tolerances),
    ]
    if len(found.autocorrelation):
        remark = f"{tested}The residuals are Pearson's, clipped at 1%, from a fit without area effects."
        sections.append(measures.autocorrelation_section(found.autocorrelation, remark))
    sections += [_correlogram(found.correlogram)] if len(found.correlogram) else []
    sections += [_alphas(found.alphas)] if len(found.alphas) else []
    sections += notes_section(inputs.notes)
    sections.append(Section("Recommended model", lines=[arguments], remarks=[found.reason]))
    return Report("Checks before fitting", True, f"Recommended: {arguments}.", input_facts(inputs), sections)


def _skewness(measured: pd.Series) -> Section:
    labels = {
        "g": "Skewness g",
        "se": "Its standard error",
        "z": "z",
        "p": "p",
        "variance_over_mean": "Variance / mean",
    }
    cells = {label: (p_value if name == "p" else figure)(measured[name]) for name, label in labels.items()}
    is_skewed = abs(measured["z"]) > 1.96 or measured["variance_over_mean"] > 2
    remarks = ["By CrimeStat's rule (|z| above 1.96, or a ratio above 2) the outcome is skewed."] if is_skewed else []
    return Section("Skewness of the outcome", pd.DataFrame({"": cells}), remarks=remarks)


def _correlogram(table: pd.DataFrame) -> Section:
    columns = {
        "pairs": ("Pairs", "{:,.0f}".format),
        "value": ("Moran's I", figure),
        "z": ("z", figure),
        "p": ("p", p_value),
    }
    text = written(table, columns).rename(index="{:.3g}".format)
    remark = f"Each row is a ring of its own, among {table['areas'].max():,.0f} areas."
    return Section(f"Moran correlogram of the outcome, by ring: {table.index.name}", text, remarks=[remark])


def _alphas(alphas: pd.Series) -> Section:
    remark = (
        "They give a weight of 0.5, 0.75 and 0.9 at the mean nearest-neighbour distance. "
        "The faster the correlogram falls, the sharper the alpha should be."
    )
    return Section(f"Suggested {alphas.name}", alphas.map(figure).to_frame(""), remarks=[remark])
