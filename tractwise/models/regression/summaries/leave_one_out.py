"""Each area's likelihood with its own effects integrated out, and the leave-one-out estimate that follows.

Given the other areas' effects, an area's own is normal under the prior. Averaging over it removes the one
parameter that the area's outcome moves much, so that importance sampling can take the outcome out.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tractwise.arrays import Flags, Floats
from tractwise.diagnostics.loo import highest_good_k, leave_one_out
from tractwise.errors import ConvergenceWarning, InputError, counted, first_few, warn_of
from tractwise.inference.sampling import cores, workers
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.lazy_array import Deferred
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.lag_areas import held_out_likelihood

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData


_BLOCK = 2**15  # draws times areas
_FEWEST_DRAWS = 100


def integrated_likelihood(spec: Specification, posterior: Any, y: Floats, rows: Flags) -> Floats:
    """log p(y_i | the parameters, the other areas' effects), by draw, for these rows of `y`."""
    names = ["beta", *spec.priors.parameters, *(["phi"] if spec.spatial else [])]
    flat = {name: np.asarray(posterior[name]) for name in names}
    flat = {name: draws.reshape(draws.shape[0] * draws.shape[1], -1) for name, draws in flat.items()}
    design, neighbours = spec.design, spec.inputs.neighbours
    if spec.lag:
        return held_out_likelihood(spec.lag.process, design, flat, y, np.flatnonzero(rows))
    y, size, X = y[rows], design.size[rows], design.X[rows]
    conditional = spec.spatial.conditional() if spec.spatial and neighbours else None
    result = np.empty((len(flat["beta"]), len(y)))

    def fill(draws: slice) -> None:
        eta, extra = flat["beta"][draws] @ X.T, flat[spec.extra_name][draws] if spec.extra_name else 1.0
        if conditional is None:
            result[draws] = spec.family.log_likelihood(y, size, eta, extra)
        else:
            mean, variance = conditional(flat["phi"][draws], flat["rho"][draws], flat["tau"][draws])
            result[draws] = spec.family.integrated(y, size, eta + mean[:, rows], variance[:, rows], extra)

    length = max(_BLOCK // len(design.y), 8)
    with workers(None, cores()) as pool:
        list(pool.map(fill, (slice(start, start + length) for start in range(0, len(result), length))))
    return result


def add_likelihood(spec: Specification, idata: xr.DataTree) -> None:
    """Give `idata` the group that ArviZ's LOO reads, unless the user has changed it. It is computed when first read."""
    posterior, areas = idata.children.get("posterior", xr.DataTree()), spec.outcome_dimension
    shapes = {"beta": ["term"], **{name: [] for name in spec.priors.parameters}} | (
        {"phi": ["area"]} if spec.spatial else {}
    )
    whole = all(
        name in posterior
        and posterior[name].dims == ("chain", "draw", *own)
        and all(posterior[axis].to_numpy().tolist() == spec.coordinates[axis] for axis in own)
        for name, own in shapes.items()
    )
    if whole and "log_likelihood" not in idata.children and not _shows_outcome(spec.inputs):
        draws, design = {name: posterior[name].to_numpy() for name in shapes}, spec.design
        shape = (*draws["beta"].shape[:2], int(design.observed.sum()))
        values = Deferred(partial(integrated_likelihood, spec, draws, design.y, design.observed), shape)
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
    found = leave_one_out(integrated_likelihood(spec, posterior, design.y, design.observed), efficiency)
    good_k, labels = highest_good_k(draws), {spec.outcome_dimension: spec.coordinates[spec.outcome_dimension]}
    if len(doubtful := design.ids[design.observed][~(found.pareto_k <= good_k)]):
        note = (
            f"Pareto k is above {good_k:.2f} in {counted(len(doubtful), 'area')} ({first_few(doubtful)}), which the "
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
            "Remove that term, and let spatial='car' carry the dependence."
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
