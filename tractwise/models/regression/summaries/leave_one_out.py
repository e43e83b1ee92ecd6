"""Each row's likelihood with its own effects integrated out, and the leave-one-out estimate that follows.

Averaging over them removes the parameters that the row's outcome moves much, so that importance sampling can take the
outcome out. A suppressed count is scored by the probability of its range.
"""

from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tractwise.arrays import Flags, Floats
from tractwise.data.design import Design
from tractwise.diagnostics.loo import highest_good_k, leave_one_out
from tractwise.errors import ConvergenceWarning, InputError, counted, first_few, warn_of
from tractwise.inference.sampling import cores, workers
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.lazy_array import Deferred
from tractwise.models.families.base import Extra
from tractwise.models.families.rows import row_log_likelihood, slopes_of_rows
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.lag_areas import held_out_likelihood
from tractwise.models.regression.summaries.own_effects import OwnEffects

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData


_BLOCK = 2**15  # draws times rows
_FEWEST_DRAWS = 100
_FOR_CURVATURE = 200  # draws
_STEP = 1e-3  # of central differences, on eta's scale


def integrated_likelihood(spec: Specification, posterior: Any, scored: Design, rows: Flags) -> Floats:
    """log p(y_i | the parameters, the effects that are not its own), by draw, for these rows of `scored`.

    That is the fit's design, or one that shows outcomes which were hidden from it.
    """
    flat = {name: np.asarray(posterior[name]) for name in _shapes(spec)}
    flat = {name: draws.reshape(draws.shape[0] * draws.shape[1], -1) for name, draws in flat.items()}
    design, family, count = spec.design, spec.family, len(flat["beta"])
    if spec.lag:
        return held_out_likelihood(spec.lag.process, design, flat, scored.y, np.flatnonzero(rows))
    own, step, fitted = _own_effects(spec, rows), _STEP * family.scales(design)[1], design.informative
    result, length = np.empty((count, rows.sum())), max(_BLOCK // len(design.y), 8)

    def read(draws: slice) -> tuple[dict[str, Floats], Floats, Extra]:
        some = {name: values[draws].astype(float, copy=False) for name, values in flat.items()}
        extra = np.hstack([some[name] for name in spec.extra_names]) if spec.extra_names else 1.0
        return some, some["beta"] @ design.X.T + (own.in_eta(some) if own else 0), extra

    def derivatives(eta: Floats, extra: Extra) -> tuple[Floats, Floats]:
        slopes, curvatures = np.zeros((2, *eta.shape))
        slopes[:, fitted], curvatures[:, fitted] = slopes_of_rows(family, design, eta[:, fitted], extra, step)
        return slopes, curvatures

    others, total = None, 1.0
    if own and own.moves_others(fitted):
        gap = max(count // _FOR_CURVATURE, 1)
        pieces = (read(slice(start, start + gap * length, gap)) for start in range(0, count, gap * length))
        sums = reduce(np.add, (derivatives(*piece[1:])[1].sum(0) for piece in pieces))
        usual = sums.clip(1e-100) * fitted / len(range(0, count, gap))  # a zero that may be structural can curve up
        others, total = own.of_others(usual), usual.sum()

    def fill(draws: slice) -> None:
        some, eta, extra = read(draws)
        if own is None:
            result[draws] = row_log_likelihood(family, scored, rows, eta[:, rows], extra)
            return
        if others is None:
            shift, variance = own.moments(some)
        else:
            slopes, curvatures = derivatives(eta, extra)
            ratio = curvatures.sum(1, keepdims=True).clip(0) / total  # which follows a draw's dispersion
            shift, variance = own.moments(some, slopes, {pair: ratio * values for pair, values in others.items()})
        variance = variance.clip((_STEP * step) ** 2)
        result[draws] = row_log_likelihood(family, scored, rows, eta[:, rows] + shift, extra, variance)

    with workers(None, cores()) as pool:
        list(pool.map(fill, (slice(start, start + length) for start in range(0, count, length))))
    return result


def is_approximate(spec: Specification) -> bool:
    """Whether rows share the effects that are integrated out, and so enter one another's integrals to second order."""
    own = _own_effects(spec, spec.design.informative)
    return bool(own and own.moves_others(spec.design.informative))


def _own_effects(spec: Specification, rows: Flags) -> OwnEffects | None:
    blocks = [effect.block(spec.design) for effect in spec.effects]
    return OwnEffects(blocks, np.flatnonzero(rows)) if blocks else None


def _shapes(spec: Specification) -> dict[str, list[str]]:
    """The variables that the likelihood is made from, and their own dimensions."""
    names = ["beta", *spec.priors.parameters, *(name for effect in spec.effects for name in effect.variables)]
    return {name: spec.dimensions.get(name, []) for name in names}


def add_likelihood(spec: Specification, idata: xr.DataTree) -> None:
    """Give `idata` the group that ArviZ's LOO reads, unless the user has changed it. It is computed when first read."""
    posterior, areas, shapes = idata.children.get("posterior", xr.DataTree()), spec.scored_dimension, _shapes(spec)
    whole = all(
        name in posterior
        and posterior[name].dims == ("chain", "draw", *own)
        and all(posterior[axis].to_numpy().tolist() == spec.coordinates[axis] for axis in own)
        for name, own in shapes.items()
    )
    if whole and "log_likelihood" not in idata.children and not _shows_outcome(spec.inputs):
        draws, design = {name: posterior[name].to_numpy() for name in shapes}, spec.design
        shape = (*draws["beta"].shape[:2], int(design.informative.sum()))
        values = Deferred(partial(integrated_likelihood, spec, draws, design, design.informative), shape)
        labels = {axis: posterior[axis].to_numpy() for axis in ("chain", "draw")} | {areas: spec.coordinates[areas]}
        idata["log_likelihood"] = xr.Dataset({"y": xr.Variable(tuple(labels), values)}, labels)


def without_likelihood(idata: xr.DataTree) -> xr.DataTree:
    """For saving: that group follows from the draws. One that the user has made or changed is kept."""
    variables = idata.children["log_likelihood"].data_vars if "log_likelihood" in idata.children else {}
    sources = [values.data for values in variables.values()]
    return idata.drop_nodes("log_likelihood") if len(sources) == 1 and isinstance(sources[0], Deferred) else idata


def integrated_loo(spec: Specification, idata: xr.DataTree, effective_draws: float) -> "ELPDData":
    from arviz_stats.utils import ELPDDataLOO

    design, posterior = spec.design, idata["posterior"]
    if (draws := posterior.sizes["chain"] * posterior.sizes["draw"]) < _FEWEST_DRAWS:
        raise InputError(f"Leave-one-out needs at least {_FEWEST_DRAWS} draws, and the fit has {draws}. Draw more.")
    efficiency = float(np.clip(np.nan_to_num(effective_draws / draws), 0.01, 1))
    found = leave_one_out(integrated_likelihood(spec, posterior, design, design.informative), efficiency)
    good_k, labels = highest_good_k(draws), {spec.scored_dimension: spec.coordinates[spec.scored_dimension]}
    if len(doubtful := design.ids[design.informative][~(found.pareto_k <= good_k)]):
        where = f"{counted(len(doubtful), 'row' if design.ids.nlevels > 1 else 'area')} ({first_few(doubtful)})"
        note = (
            f"Pareto k is above {good_k:.2f} in {where}, which the "
            f"{spec.title} does not expect. Leave-one-out is too kind there. Check those rows, try an overdispersed "
            "family, or use tw.cross_validate, which refits."
        )
        warn_of([note], ConvergenceWarning)
    return ELPDDataLOO(
        elpd=float(found.density.sum()),
        se=float(np.sqrt(len(found.density) * found.density.var(ddof=1))),
        p=float(found.optimism.sum()),
        n_samples=draws,
        n_data_points=len(found.density),
        scale="log",
        warning=bool(len(doubtful)),
        good_k=good_k,
        elpd_i=xr.DataArray(found.density, labels, list(labels), "y"),
        pareto_k=xr.DataArray(found.pareto_k, labels, list(labels), "y"),
    )


def check_outcome_hidden(inputs: Inputs, measure: str) -> None:
    if _shows_outcome(inputs):
        raise InputError(
            f"{measure} cannot hide {inputs.design.outcome!r}, because the formula has it among the covariates too. "
            "Remove that term, and let area effects, such as spatial='car', carry the dependence."
        )


def _shows_outcome(inputs: Inputs) -> bool:
    """Whether the covariates would show the model the outcomes that it is asked to predict."""
    try:
        formula = inputs.parsed()
    except InputError:  # a saved fit opens whatever its formula is
        return True
    shared = set(formula.outcome_columns) & set(formula.covariates)
    lagged = [term.partition("spatial_lag(")[2] for term in inputs.design.terms]
    return shared == set(formula.outcome_columns) or any(name in term for name in shared for term in lagged)
