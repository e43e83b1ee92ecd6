"""What a panel, and its fits, say about themselves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.errors import counted, first_few
from tractwise.inference.eis.maximum import Likelihood
from tractwise.models.common.draws import sampler_fact, unthinned_notes, well_mixed
from tractwise.models.common.fit import fit_report
from tractwise.models.panel.fits.base import PanelFit
from tractwise.models.panel.fits.estimates import Run, Sampled, shock_faults
from tractwise.models.panel.spec.priors import LAGS
from tractwise.models.panel.spec.specification import PANEL_FAMILIES, PanelInputs
from tractwise.report.document import Report, Section, figure, notes_section, p_value
from tractwise.report.tables import estimate_table, statistics_table
from tractwise.report.text import description

_TITLE = "Spatio-temporal {0.family.title} panel"
_MEANINGS = (
    "kappa: the area's own past; rho: its neighbours; sigma_tau: sd of the area effects; sigma_e: sd of the noise"
)
_STATISTICS = {
    "log_likelihood": "Log likelihood",
    "log_likelihood_mc_error": "  its Monte Carlo error",
    "aic": "AIC",
    "bic": "BIC",
    "max_eigenvalue": "Largest eigenvalue",
}
_PRIORS = {  # by whether they are on the long-run scale
    True: (
        "(kappa, rho) ~ Uniform where |kappa| + |rho| < 1;  sigma_tau / (1 - kappa) ~ HalfNormal(1)",
        "sigma_e / sqrt(1 - kappa^2) ~ HalfNormal(1), and likewise any sigma_period;  any sigma_xi ~ HalfNormal(1)",
        "slope of x / (1 - kappa) ~ Normal(0, 2.5 / sd(x))",
        "X beta at the covariates' means / (1 - kappa - rho) ~ Normal(log rate, 2.5)",
    ),
    False: (
        "(kappa, rho) ~ Uniform where |kappa| + |rho| < 1;  each sigma ~ HalfNormal(1)",
        "slope of x ~ Normal(0, 2.5 / sd(x));  "
        "X beta at the covariates' means ~ Normal((1 - kappa - rho) log rate, 2.5)",
    ),
}
_APPROXIMATE = "The estimates, their errors and the log likelihood are approximations, by expectation propagation."
_MANY_ZEROS = 0.25
_SMALL_PANEL = 0.08  # the error of kappa or rho
_SIGNIFICANT = 0.01  # for shocks that all areas share


def describe_panel(inputs: PanelInputs) -> str:
    return description(
        _TITLE.format(inputs), _facts(inputs), [Section("Model", lines=_equations(inputs)), *_notes(inputs)]
    )


def maximum_report(fit: PanelFit, run: Run) -> Report:
    inputs, notes = fit._spec, []
    if run.solver == "direct":
        method = f"maximum likelihood by EIS, {run.regressions.replace('_', '-')} regressions, direct solver"
        method += f", {run.draws:,} draws ({Likelihood(*run.likelihood).effective_draws:,.0f} effective)"
    else:
        method = "approximate maximum likelihood, iterative solver for large panels"
        if inputs.unconditional:
            notes.append("The unconditional start is approximated: the first period's noise is taken as independent.")
    if run.fixed:
        notes.append(f"Held fixed: {first_few(f'{name} = {value:g}' for name, value in run.fixed.items())}.")
    if vanishing := [name for name in run.at_bound if name.startswith("sigma")]:
        notes.append(f"The estimate of {first_few(vanishing)} is at its bound, as good as zero, and has no error.")
    if run.profiles:
        notes.append(
            f"The likelihood is far from quadratic, so the interval for {' and for '.join(run.profiles)} is from its "
            "approximate profile. The errors, tests and other intervals are rough; those of method='mcmc' are exact."
        )
    table = pd.concat([fit.coefficients, fit.parameters])
    success = "Converged, and stationary."
    if (noise := (table["mcse"] / table["se"]).max()) > 0:
        success += f" Monte Carlo error is at most {max(noise, 0.01):.0%} of a standard error."
    if fit.parameters["se"][["kappa", "rho"]].max() > _SMALL_PANEL:
        success += (
            " With so few periods or events, kappa and rho can be biased, and their intervals can cover less than "
            "95% of the time: check them with method='mcmc'."
        )
    facts = _facts(inputs) | {"Method": f"{method}, seed {fit._seed}"}
    model = Section("Model", lines=_equations(inputs))
    sections = [*_estimates(fit, run.shock_test, ("z", "p"), ()), model, *_notes(inputs, *notes, *fit._tail_notes())]
    report = _with_shocks(
        fit_report(fit, _TITLE.format(inputs), success, facts, sections, doubt="TAKE CARE."), run.shock_test
    )
    return report if run.solver == "direct" else replace(report, verdict=f"{report.verdict} {_APPROXIMATE}")


def posterior_report(fit: PanelFit, idata: xr.DataTree, run: Sampled) -> Report:
    inputs, notes, posterior = fit._spec, unthinned_notes(idata), idata["posterior"]
    facts = _facts(inputs) | {"Sampler": sampler_fact(run.method, posterior.sizes, run.thin, run.tune, fit._seed)}
    room = 1 - np.abs(posterior["kappa"].to_numpy()) - np.abs(posterior["rho"].to_numpy())
    if room.mean() < 2 * room.std():
        way_out = "" if inputs.extra_names else " Try method='eis'."
        notes.append(f"The posterior presses on the edge of stationarity, which the prior enforces.{way_out}")
    if run.run_up:
        notes.append(
            f"The unconditional start is approximated: its covariance is built up over {run.run_up} blank periods. "
            "method='nuts' has it exactly."
        )
    model = Section("Model and priors", lines=[*_equations(inputs), *_priors(inputs)])
    sections = [
        *_estimates(fit, run.shock_test, ("p",), ("ess", "r_hat")),
        model,
        *_notes(inputs, *notes, *fit._tail_notes()),
    ]
    report = fit_report(fit, _TITLE.format(inputs), well_mixed(fit.coefficients, fit.parameters), facts, sections)
    return _with_shocks(report, run.shock_test)


def _with_shocks(report: Report, test: list[float]) -> Report:
    if not test or test[2] >= _SIGNIFICANT:
        return report
    advice = (
        "The areas rise and fall together by more than the model allows, so rho is likely too high and the intervals "
        "of totals too narrow. Fit it again with period_effects=True."
    )
    return replace(report, trusted=False, verdict=f"{report.verdict} {advice}")


def _estimates(
    fit: PanelFit, shock_test: list[float], tests: tuple[str, ...], checks: tuple[str, ...]
) -> list[Section]:
    summary = ("estimate", "se", "lower", "upper")
    start = "; mu_xi, sigma_xi: mean and sd of what came before the first period" if fit._spec.unconditional else ""
    start += "; sigma_period: sd of the shocks that all areas share" * fit._spec.options.period_effects
    start += "".join(f"; {own.name}: {own.meaning}" for own in fit._spec.family.unknowns(1.0))
    shocks = []
    if shock_test and not shock_faults(fit._spec, fit.parameters):
        statistic, df, p = shock_test
        shocks = [f"Score test for shocks that all areas share: {figure(statistic)} on {df:.0f} df, p {p_value(p)}."]
    statistics = statistics_table(fit.statistics.dropna(), _STATISTICS)
    statistics.loc[_STATISTICS["max_eigenvalue"]] = figure(fit.statistics["max_eigenvalue"], 4)
    return [
        Section("Parameters", estimate_table(fit.parameters, (*summary, *checks)), remarks=[f"{_MEANINGS}{start}."]),
        Section("Coefficients", estimate_table(fit.coefficients, (*summary, *tests, *checks))),
        Section("Fit", statistics, remarks=shocks),
    ]


def _facts(inputs: PanelInputs) -> dict[str, str]:
    options, periods = inputs.options, inputs.grid.calendar.labels.astype(str)
    extent = (
        f"{counted(len(inputs.grid.ids), 'area')} by {counted(len(periods), 'period')}, {periods[0]} to {periods[-1]}"
    )
    facts = {"Formula": options.formula, "Panel": extent, "Weights": str(inputs.neighbours)}
    facts["Start"] = f"{options.initial}; modelled from {periods[inputs.first]}"
    return facts | ({"Exposure": options.exposure} if options.exposure else {})


def _equations(inputs: PanelInputs) -> list[str]:
    size = f"{inputs.options.exposure} " if inputs.options.exposure else ""
    law = PANEL_FAMILIES[inputs.options.family].format(mean=f"{size}exp(lambda[t])")
    shock, its_law = (
        (" + shock[t]", ",  shock[t] ~ Normal(0, sigma_period)") if inputs.options.period_effects else ("", "")
    )
    return [
        f"{inputs.options.formula.partition('~')[0].strip()}[t] ~ {law}",
        f"lambda[t] = kappa lambda[t-1] + rho W lambda[t] + X[t] beta + tau{shock} + e[t]",
        f"tau ~ Normal(0, sigma_tau),  e[t] ~ Normal(0, sigma_e){its_law}",
    ]


def _priors(inputs: PanelInputs) -> list[str]:
    priors, terms = inputs.priors, (*inputs.terms, "mu_xi")
    own = priors.parameters | {terms[j]: prior for j, prior in priors.coefficients.items()}
    of_family = [f"{u.name} ~ {u.default}" for u in inputs.family.unknowns(1.0) if u.name not in own]
    given = [f"{name} ~ {prior}{', where |kappa| + |rho| < 1' * (name in LAGS)}" for name, prior in own.items()]
    return [*given, *["Any other prior is the default:"] * bool(own), *_PRIORS[inputs.options.revised], *of_family]


def _notes(inputs: PanelInputs, *more: str) -> list[Section]:
    notes, islands = [*inputs.notes, *more], inputs.neighbours.islands
    if not inputs.stationary:
        notes.append(
            f"The {inputs.options.initial} start tends to put kappa too low, the more so with low counts or few "
            "periods. If the process is stationary, initial='stationary' does not."
        )
    if inputs.options.initial == "conditional":
        given = inputs.y[inputs.first - 1]
        if (zeros := np.mean(given == 0)) > _MANY_ZEROS:
            notes.append(f"{zeros:.0%} of the counts that set the first state are zero, and are taken there as 0.5.")
        if (unknown := np.isnan(given) | ~(inputs.size[inputs.first - 1] > 0)).any():
            notes.append(
                f"The first state is unknown for {first_few(inputs.grid.ids[unknown])}. A mean rate stands in."
            )
    if islands.any() and not islands.all() and not inputs.options.revised:
        notes.append(
            f"In this saved fit, islands ({first_few(inputs.grid.ids[islands])}) lack the term rho W lambda, which can "
            "distort rho. Build the model again from the data, and fit that."
        )
    return notes_section(notes)
