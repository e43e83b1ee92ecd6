"""The report of a regression that was sampled in blocks, and the settings that it tells of."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from tractwise.models.common.draws import sampler_fact, well_mixed
from tractwise.models.common.fit import fit_report
from tractwise.models.regression.fits import measures
from tractwise.models.regression.fits import report as regression
from tractwise.report.document import Report, Section, figure, p_value
from tractwise.report.tables import estimate_table, written

_ERRORS = (
    "The intervals use SE, which adds the variance between blocks to Adj. Std. Std is the blocks' mean error, and is "
    "too wide. Adj. Std is that scaled to all the records (Up. 2.79), and is too narrow."
)
_APPROXIMATION = (
    "Block sampling approximates the full fit of method='mcmc'. A small block's estimates are biased, most of all its "
    "parameters, and averaging does not remove that."
)
_MEDIANS = "Median is the mean of the blocks' medians. Prefer it if the estimate is far above it, on the prior's tail."
_POOLED = "No area's own effect is kept. Fitted values and predictions average over the effects that the blocks found."
WITHOUT_SPREAD = (
    "This saved fit does not hold the spread of its area effects, so its fitted values and predictions omit them: "
    "expected counts are too low, and intervals too narrow. Fit it again."
)
_STATISTICS = "DIC is the blocks' mean, so it cannot be compared with a full fit's. The rest are of all the records."
_INCOMPARABLE = (
    "The likelihood, AIC, BIC, deviance, chi-square and their tests set the area effects to zero, and so look far "
    "worse than the model is. Do not compare them with another fit's: use tw.compare(fits, 'cv')."
)
_THINNED = (
    "A random block keeps few of each area's neighbours, so its rho and tau are not the whole map's. "
    "block_shape='compact' keeps neighbourhoods."
)


@dataclass(frozen=True)
class BlockRun:
    seed: int
    size: int  # that was asked for
    shape: str
    sampler: str
    tune: int
    method: str = "block"


def block_report(fit: Any, run: BlockRun, full: bool) -> Report:
    """Of a `BlockFit`."""
    spec, sizes = fit._spec, fit.idata["posterior"].sizes
    average, thin = fit.blocks["observations"].mean(), int(fit.blocks["thin"].min())
    sections = [
        Section("Coefficients", estimate_table(fit.coefficients, ("estimate", "se", "lower", "upper", "p"))),
        _errors(fit.coefficients),
        *regression.ratios(fit),
        *regression.parameters(fit, ("estimate", "se", "lower", "median", "upper"), _MEDIANS),
        measures.headlines(fit.statistics, full, [_STATISTICS, *[_INCOMPARABLE] * bool(spec.spatial)]),
        *([*measures.details(fit), *measures.expanded(fit.expanded), _blocks(fit.blocks)] if full else []),
        regression.model_and_priors(spec),
        *regression.notes(spec, _APPROXIMATION, *fit._cautions(), *_on_effects(fit)),
    ]
    facts = regression.model_facts(spec) | {
        "Blocks": f"{len(fit.blocks)} {run.shape} blocks of about {run.size:,} records, {average:,.1f} on average",
        "Sampler": f"in each block, {sampler_fact(run.sampler, sizes, thin, run.tune, run.seed)}",
    }
    success = well_mixed(fit.block_coefficients, fit.block_parameters)
    return fit_report(fit, f"{spec.title}, sampled in blocks", success, facts, sections)


def _on_effects(fit: Any) -> list[str]:
    if not fit._spec.spatial:
        return []
    return [WITHOUT_SPREAD if fit._pool is None else _POOLED, *[_THINNED] * (fit._run.shape == "random")]


def _errors(table: pd.DataFrame) -> Section:
    sizes = {"se": ("SE", figure), "unadjusted_se": ("Std", figure), "adjusted_se": ("Adj. Std", figure)}
    tests = {"adjusted_z": ("Adj. t", "{:.2f}".format), "adjusted_p": ("Adj. p", p_value)}
    return Section("The three standard errors", written(table, {**sizes, **tests}), remarks=[_ERRORS])


def _blocks(blocks: pd.DataFrame) -> Section:
    columns = {
        "observations": ("Records", "{:,.0f}".format),
        "log_likelihood": ("Log likelihood", "{:,.1f}".format),
        "dic": ("DIC", "{:,.1f}".format),
        "finished": ("Finished (UTC)", "{:%Y-%m-%d %H:%M:%S}".format),
    }
    return Section("Blocks", written(blocks, columns), remarks=["The checks and percentiles above are their means."])
