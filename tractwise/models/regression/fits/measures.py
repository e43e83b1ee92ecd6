"""The sections on how well a regression fits: the headlines, and the rest of CrimeStat's output."""

from collections.abc import Sequence

import pandas as pd

from tractwise.diagnostics.collinearity import LOW_TOLERANCE
from tractwise.errors import first_few
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.fits.report import effects_in_words
from tractwise.report.document import Section, figure, p_value, to_precision
from tractwise.report.tables import statistics_table, written
from tractwise.weights.distance_neighbours import MOST_DENSE

_HEADLINES = {
    "dic": "DIC",
    "effective_parameters": "Effective parameters",
    "log_likelihood": "Log likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "deviance": "Deviance",
    "pearson_chi2": "Pearson chi-square",
    "r_squared": "R-squared",
    "adjusted_r_squared": "Adjusted R-squared",
}
_TESTS = {"deviance": "Deviance", "pearson_chi2": "Pearson chi-square", "f": "F"}
_DISPERSION = {
    "adjusted_deviance": "Adjusted deviance",
    "adjusted_pearson_chi2": "Adjusted Pearson chi-square",
    "dispersion_multiplier": "Dispersion multiplier",
    "inverse_dispersion_multiplier": "Inverse dispersion multiplier",
}
_STATISTICS = {"moran": "Moran's I", "getis_ord": "Getis-Ord G"}
_MOST_CONDITIONED = 3000  # records
_RAW = (
    "The log is undone in each fitted value, which gives a median and not a mean. Compare these errors, and not those "
    "of the logs, with a count model's."
)
_MORE = "fit.report(), or --full on the command line, adds tests, errors by quartile and more."


def headlines(statistics: pd.Series, full: bool, remarks: Sequence[str] = ()) -> Section:
    return Section("Fit", statistics_table(statistics, _HEADLINES), remarks=[*remarks, *([] if full else [_MORE])])


def shares(table: pd.DataFrame) -> list[Section]:
    headings = {"estimate": "Share", "lower": "2.5%", "upper": "97.5%"}
    text = written(table, {name: (heading, "{:.1%}".format) for name, heading in headings.items()})
    text["Among the effects"] = ["" if pd.isna(share) else f"{share:.1%}" for share in table["among_effects"]]
    text["SD"] = list(map(figure, table["sd"]))
    return [Section("Shares of the variance of eta", text)] * (len(table) > 1)


def details(fit: RegressionFit) -> list[Section]:
    sections = [*_tests(fit), *_errors(fit), *_dispersion(fit), *tolerance_sections(fit.tolerances)]
    if fit._spec.inputs.neighbours:
        sections.append(autocorrelation_section(fit.autocorrelation()))
        sections += _conditioning(fit) if fit._spec.inputs.neighbours.decay else []
    return sections


def expanded(table: pd.DataFrame) -> list[Section]:
    checks = written(
        table,
        {
            "sd": ("SD", figure),
            "t": ("t", "{:.2f}".format),
            "p": ("p", p_value),
            "mc_error": ("MC error", lambda error: figure(error, 2)),
            "mc_error_over_sd": ("MC error / SD", "{:.3f}".format),
            "gelman_rubin": ("G-R", "{:.3f}".format),
        },
    )
    checks.insert(0, "Mean", list(map(to_precision, table["mean"], table["sd"])))
    remarks = ["CrimeStat asks for MC error / SD below 0.05 and G-R (Gelman-Rubin) below 1.2."]
    remarks += ["taupsi is the log of the dispersion multiplier."] * ("taupsi" in table.index)
    levels = table.filter(like="%")
    percentiles = pd.DataFrame(
        {name: list(map(to_precision, levels[name], table["sd"])) for name in levels}, table.index
    )
    return [
        Section("Tests and checks of the draws", checks, remarks=remarks),
        Section("Percentiles, lower half", percentiles.loc[:, :"50%"]),
        Section("Percentiles, upper half", percentiles.loc[:, "50%":]),
    ]


def tolerance_sections(tolerances: pd.Series) -> list[Section]:
    if tolerances.empty:
        return []
    low = tolerances.index[tolerances <= LOW_TOLERANCE]
    remark = f"The tolerance is {LOW_TOLERANCE} or less for {first_few(low)}: these terms overlap with others."
    table = written(tolerances.to_frame(), {"tolerance": ("", "{:.3f}".format)})
    return [Section("Tolerances", table, remarks=[remark] if len(low) else [])]


def autocorrelation_section(table: pd.DataFrame, *remarks: str) -> Section:
    columns = {"value": ("Value", figure), "expected": ("Expected", figure), "p": ("p", p_value)}
    text = written(table, columns | {name: (name, figure) for name in table.filter(like="%")})
    text.index = [f"{_STATISTICS[statistic]}, {name.replace('_', ' ')}" for name, statistic in table.index]
    remark = (
        f"p and the envelope come from permutations among {table['areas'].max():,.0f} areas. A G above its envelope "
        "means that high values lie together, which a cold spot brings about as well as a hot one. One below it means "
        "that they lie apart."
    )
    return Section("Spatial autocorrelation", text, remarks=[*remarks, remark])


def _conditioning(fit: RegressionFit) -> list[Section]:
    if (records := len(fit._spec.inputs.areas)) > MOST_DENSE:
        return [Section("Condition numbers", remarks=[f"They are not computed for over {MOST_DENSE:,} records."])]
    if records > _MOST_CONDITIONED:
        return [Section("Condition numbers", remarks=["For this many records, ask for fit.condition_numbers."])]
    remark = "CrimeStat distrusts a number above 400. Our samplers invert neither matrix, so their own checks apply."
    table = statistics_table(fit.condition_numbers, {"distances": "Distances", "weights": "Weights"})
    return [Section("Condition numbers", table, remarks=[remark])]


def _tests(fit: RegressionFit) -> list[Section]:
    statistics, design = fit.statistics, fit._spec.design
    freedom = statistics["degrees_of_freedom"]
    rows = {
        label: {
            "Value": figure(statistics[name], 5),
            "df": f"{round(freedom, 1):,g}",
            "p": p_value(statistics[f"{name}_p"]),
        }
        for name, label in _TESTS.items()
        if f"{name}_p" in statistics
    }
    remarks = []
    if fit.effects:
        remarks.append(
            f"The {effects_in_words(fit._spec)} count through the effective parameters, so these tests are approximate."
        )
    if "deviance_p" in statistics and design.y[design.observed].mean() < 2:
        remarks.append("With counts this low, neither statistic is close to a chi-square. Do not rely on p.")
    return [Section("Tests of fit", pd.DataFrame(rows).T, remarks=remarks)] if rows else []


def _errors(fit: RegressionFit) -> list[Section]:
    table = pd.concat([fit.statistics.filter(regex="mad$|mspe$").to_frame("all").T, fit.errors_by_quartile])
    table["range"] = ["", *(f"{row.least:,.6g} to {row.most:,.6g}" for row in fit.errors_by_quartile.itertuples())]
    columns = {"mad": ("Mean absolute deviation", figure), "mspe": ("Mean squared predicted error", figure)}
    sections = [Section("Errors, by observed outcome", written(table, {"range": ("Outcome", str), **columns}))]
    if "raw_mad" in table:
        raw = written(table, {f"raw_{name}": column for name, column in columns.items()})
        sections.append(Section("Errors on the outcome's own scale", raw, remarks=[_RAW]))
    return sections


def _dispersion(fit: RegressionFit) -> list[Section]:
    table = statistics_table(fit.statistics, _DISPERSION)
    remarks = ["An adjusted figure above 1 means more variance than the model allows."]
    if "dispersion_multiplier" in fit.statistics:
        linear = fit._spec.family.multiplier(1.0) is None
        remarks.append(f"The multiplier is gamma in variance = {'gamma mu' if linear else 'mu + gamma mu^2'}.")
    return [Section("Dispersion", table, remarks=remarks)] if len(table) else []
