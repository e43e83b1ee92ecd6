"""`tw.diagnose`: the checks to make before fitting, and the model that they point to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.analysis.missing_terms import curved_terms, with_curves
from tractwise.analysis.recommendation import choose_family, choose_formula, choose_spatial, doubting_pattern
from tractwise.analysis.trial_fits import Trial
from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT, check_identified
from tractwise.diagnostics import correlogram
from tractwise.diagnostics.autocorrelation import autocorrelation, clipped
from tractwise.diagnostics.collinearity import tolerances
from tractwise.diagnostics.skewness import skewness
from tractwise.errors import InputError
from tractwise.inference.sampling import checked_seed
from tractwise.models.common.inputs import Inputs, input_facts, read_inputs
from tractwise.models.common.model import refuse_keywords
from tractwise.models.regression.fits import measures
from tractwise.report.document import Report, Section, figure, notes_section, p_value
from tractwise.report.plots.estimates import draw_correlogram
from tractwise.report.printable import Reported
from tractwise.report.tables import written
from tractwise.weights.decay import Decay
from tractwise.weights.distance import Distance, apply_rule
from tractwise.weights.places import outlines_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Reported):
    """Printing it gives the report. A table that needs weights or places has no rows without them."""

    recommendation: dict[str, Any]  #: Arguments for `tw.Regression`.
    reason: str  #: Why that model is recommended.
    ranges: pd.DataFrame  #: The `min`, `max`, `mean` and `sd` of the outcome, the size and each term.
    skewness: pd.Series  #: The outcome's skewness `g` with its test, and `variance_over_mean`.
    tolerances: pd.Series  #: The share of each term's variance that the other terms do not explain.
    autocorrelation: pd.DataFrame  #: Tests of whether neighbours are alike.
    correlogram: pd.DataFrame  #: Moran's I of the outcome for each unit of size, ring by ring.
    alphas: pd.Series  #: The `sharp`, `medium` and `shallow` decay for `tw.weights.Distance`.
    _inputs: Inputs
    formula: str = ""  #: The one that was given, with any terms that it lacks.
    _has_new_terms: bool = False

    def plot_correlogram(self, *, ax: "Axes | None" = None) -> "Axes":
        """Moran's I of the outcome, or of its rate, ring by ring."""
        if self.correlogram.empty:
            raise InputError("A correlogram needs to know which areas are near. Pass weights= to tw.diagnose.")
        tested = " / ".join(filter(None, [self._inputs.design.outcome, self._inputs.size_column]))
        return draw_correlogram(self.correlogram, f"Correlogram of {tested}", ax)

    def _report(self) -> Report:
        inputs = self._inputs
        options = ({"formula": self.formula} if self._has_new_terms else {}) | self.recommendation
        arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
        headings = {"min": "Least", "max": "Most", "mean": "Mean", "sd": "SD"}
        tested = f"The outcome is tested as {inputs.design.outcome} / {inputs.size_column}. " * bool(inputs.size_column)
        sections = [
            Section(
                "Ranges", written(self.ranges, {name: (text, "{:,.6g}".format) for name, text in headings.items()})
            ),
            _skewness(self.skewness),
            *measures.tolerance_sections(self.tolerances),
        ]
        if len(self.autocorrelation):
            remark = f"{tested}The residuals are Pearson's, clipped at 1%, from a fit without area effects."
            remark += " An area's rows are added up." * bool(inputs.strata)
            remark += " A suppressed count is taken at its mean given its range." * bool(inputs.design.suppressed)
            sections.append(measures.autocorrelation_section(self.autocorrelation, remark))
        sections += [_correlogram(self.correlogram)] if len(self.correlogram) else []
        sections += [_alphas(self.alphas)] if len(self.alphas) else []
        sections += notes_section(inputs.notes)
        sections.append(Section("Recommended model", lines=[arguments], remarks=[self.reason]))
        return Report("Checks before fitting", True, f"Recommended: {arguments}.", input_facts(inputs), sections)


def diagnose(
    formula: str,
    data: pd.DataFrame,
    *,
    weights: Any = None,
    ids: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    missing: str = "raise",
    permutations: int = 999,
    seed: int = 0,
    areas: Any = None,
    strata: str | Sequence[str] | None = None,
    suppressed: tuple[int, int] | None = None,
    **unknown: Any,
) -> Diagnosis:
    """Check the data before fitting, and recommend a model.

        print(tw.diagnose("homicides ~ deprivation", tw.example("st_louis"),
                          weights="queen", ids="county", exposure="person_years"))

    The arguments are those of `tw.Regression`. `permutations` and `seed` are for the tests of autocorrelation.
    Alphas are suggested if the weights are a `tw.weights.Distance` or the data are a map.
    """
    refuse_keywords(unknown, diagnose)
    sizes = {"exposure": exposure, "trials": trials}
    inputs = read_inputs(formula, data, ids, weights, sizes, missing, areas=areas, strata=strata, suppressed=suppressed)
    rng = np.random.default_rng(checked_seed(seed))
    design, neighbours, decay = inputs.design, inputs.neighbours, _places(inputs)
    check_identified(design)
    choice = choose_family(inputs, has_trials=trials is not None)
    rate, tests = _rates(inputs, choice.trial), _tests(inputs, choice.trial, permutations, rng)
    rings = pd.DataFrame()
    if decay:
        rings = correlogram.by_distance(rate, decay, rng)
    elif neighbours:
        rings = correlogram.by_steps(rate, neighbours.matrix)
    choice = choose_spatial(choice, inputs, tests, permutations)
    curved = curved_terms(inputs, choice.trial, is_spatial := choice.options["spatial"] is not None)
    choice, advised = choose_formula(choice, inputs, formula, curved)
    if curved and is_spatial:
        trial = choose_family(wider := with_curves(inputs, curved), has_trials=trials is not None).trial
        choice = doubting_pattern(choice, _tests(wider, trial, permutations, rng))
    return Diagnosis(
        recommendation=choice.options,
        reason=choice.reason,
        ranges=_ranges(inputs),
        skewness=skewness(design.y[design.observed]),
        tolerances=tolerances(design),
        autocorrelation=tests,
        correlogram=rings,
        alphas=pd.Series(
            decay.suggested_alphas() if decay else {}, dtype=float, name=decay and f"alpha, by the {decay.units}"
        ),
        _inputs=inputs,
        formula=advised,
        _has_new_terms=advised != formula,
    )


def _rates(inputs: Inputs, trial: Trial) -> Floats:
    return _by_area(inputs, trial.outcomes) / _by_area(inputs, inputs.design.size[inputs.design.informative])


def _tests(inputs: Inputs, trial: Trial, permutations: int, rng: np.random.Generator) -> pd.DataFrame:
    if not inputs.neighbours:
        return pd.DataFrame()
    residuals = _by_area(inputs, trial.residuals * trial.reaches if inputs.strata else trial.residuals)
    if inputs.strata:
        residuals /= np.sqrt(_by_area(inputs, trial.reaches**2)).clip(1e-150)
    tested = {"outcome": _rates(inputs, trial), "residuals": clipped(residuals)}
    return autocorrelation(tested, inputs.neighbours, permutations, rng)


def _places(inputs: Inputs) -> Decay | None:
    if inputs.neighbours and inputs.neighbours.decay:
        return inputs.neighbours.decay
    is_map = outlines_of(inputs.area_table) is not None and inputs.area_table.crs is not None
    return apply_rule(Distance(), inputs.area_table, inputs.areas) if is_map else None


def _by_area(inputs: Inputs, of_informative: Floats) -> Floats:
    """The sum over each area's rows; NaN if it has none."""
    places, count = inputs.design.places[inputs.design.informative], len(inputs.areas)
    return np.where(np.bincount(places, minlength=count), np.bincount(places, of_informative, count), np.nan)


def _ranges(inputs: Inputs) -> pd.DataFrame:
    design = inputs.design
    columns = {design.outcome: design.y} | ({inputs.size_column: design.size} if inputs.size_column else {})
    columns |= {term: values for term, values in zip(design.terms, design.X.T, strict=True) if term != INTERCEPT}
    return pd.DataFrame(columns).agg(["min", "max", "mean", "std"]).T.rename(columns={"std": "sd"})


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
