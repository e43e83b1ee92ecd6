"""The regression of the smoothed area effects on covariates (section 6.2)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT, Design, check_identified
from tractwise.data.formulas.coding import MISSING_RULES
from tractwise.data.formulas.exposure import with_offset
from tractwise.data.formulas.panel_formula import PANEL_FUNCTIONS, PanelFormula
from tractwise.data.formulas.rewriting import as_meant
from tractwise.errors import InputError, check_option, first_few
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.report.document import Section
from tractwise.report.printable import Reported
from tractwise.report.tables import estimate_table


@dataclass(frozen=True, repr=False)
class EffectsRegression(Reported):
    """Least squares with heteroskedasticity-robust (HC1) errors, which take the effects as known."""

    coefficients: pd.DataFrame  #: By term: the estimate, its standard error, 95% interval and test.
    statistics: pd.Series  #: The number of areas, R-squared and adjusted R-squared.
    removed: pd.Series  #: Each eliminated term's p-value when it left, in order.

    def _report(self) -> list[Section]:
        areas, r2, adjusted = self.statistics
        remarks = [
            f"{areas:,.0f} areas. R-squared {r2:.3f}, adjusted {adjusted:.3f}. The errors take the effects as known."
        ]
        if len(self.removed):
            remarks.append(f"Eliminated, in order: {first_few(self.removed.index, 99)}.")
        table = estimate_table(self.coefficients, ("estimate", "se", "lower", "upper", "z", "p"))
        return [Section("Area effects on covariates, with robust errors", table, remarks=remarks)]


def explain(inputs: PanelInputs, tau: Floats, terms: str, eliminate: float | None, missing: str) -> EffectsRegression:
    import statsmodels.api as sm

    if eliminate is not None and not (isinstance(eliminate, float) and 0 < eliminate < 1):
        raise InputError(f"eliminate must be a p-value between 0 and 1, such as 0.05, not {eliminate!r}.")
    X, rows = _design(inputs, terms, missing)
    check_identified(Design(X.index, "tau", tau[rows], np.ones(len(X)), X.to_numpy(), tuple(X.columns)))
    removed: dict[str, float] = {}
    while True:
        found = sm.OLS(tau[rows], X.drop(columns=list(removed))).fit(cov_type="HC1")
        candidates = found.pvalues[
            [term != INTERCEPT and not term.startswith("missing(") for term in found.params.index]
        ]
        if eliminate is None or len(found.params) == 1 or not candidates.max() > eliminate:
            break
        removed[candidates.idxmax()] = candidates.max()
    bounds = found.conf_int()
    columns = {"estimate": found.params, "se": found.bse, "lower": bounds[0], "upper": bounds[1]}
    return EffectsRegression(
        pd.DataFrame(columns | {"z": found.tvalues, "p": found.pvalues}).rename_axis("term"),
        pd.Series({"observations": len(X), "r2": found.rsquared, "adjusted_r2": found.rsquared_adj}),
        pd.Series(removed, dtype=float, name="p").rename_axis("term"),
    )


def _design(inputs: PanelInputs, terms: str, missing: str) -> tuple[pd.DataFrame, np.ndarray]:
    check_option("missing", missing, MISSING_RULES)
    text = f"{inputs.covariates.formula.outcome} ~ {str(terms).rpartition('~')[2]}"
    text, _ = with_offset(as_meant(text, [inputs.grid.table], PANEL_FUNCTIONS)[0], None, PANEL_FUNCTIONS, allowed=False)
    formula, neighbours = PanelFormula(text, inputs.grid.table), inputs.neighbours
    grid = inputs.grid.with_absent_filled(formula.covariates)
    covariates = replace(inputs.covariates, formula=formula, grid=grid, first=formula.longest_lag, exposure=None)
    rows = ~covariates.incomplete_areas() if missing == "drop" else np.ones(len(grid.ids), bool)
    covariates = replace(covariates, grid=grid.subset(len(grid.calendar), rows), neighbours=neighbours.subset(rows))
    if missing == "raise":
        covariates.refuse_blanks()
    X, names = covariates.design
    if varying := [name for name, changes in zip(names, np.ptp(X, axis=0).any(0), strict=True) if changes]:
        raise InputError(f"An area's effect is constant, and {first_few(varying)} changes over time. Use area_mean().")
    return pd.DataFrame(X[0], grid.ids[rows], list(names)), rows
