"""Draws as the DataTree that ArviZ takes, and what a report's heading says of them: the verdict and the sampler."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import tractwise
from tractwise.arrays import Floats
from tractwise.diagnostics.convergence import LEAST_ESS, MOST_R_HAT, MOST_R_HAT_OF_MANY
from tractwise.errors import counted, first_few
from tractwise.inference.sampling import Draws

_INTERRUPTED = "interrupted"  # an attribute of the posterior, so that it travels with the draws
_UNMIXED, _ASKED_ESS = "unmixed_effects", "asked_ess"  # others
_UNTHINNED = "posterior_unthinned"
_METHODS = {"mcmc": "whitened MCMC", "nuts": "NUTS", "slice": "Metropolis-Hastings and slice updates"}
_METHODS["lag"] = "independence Metropolis-Hastings"


def as_tree(draws: Draws, y: Any, dimensions: Mapping[str, Sequence[str]], labels: Mapping[str, Any]) -> xr.DataTree:
    """`dimensions` names the axes of the variables that have any, and of the outcome `y`."""
    library = {"inference_library": "tractwise", "inference_library_version": tractwise.__version__}
    marks = {_INTERRUPTED: draws.interrupted, _UNMIXED: draws.unmixed, _ASKED_ESS: draws.asked_ess}
    mark = {name: int(own) for name, own in marks.items() if own}

    def group(arrays: Mapping[str, Any], leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        for name, array in arrays.items():
            own = dimensions.get(name, [f"{name}_dim_{axis}" for axis in range(array.ndim - len(leading))])
            variables[name] = (*leading, *own), array
        dataset = xr.Dataset(variables, attrs=library)
        counts = {name: np.arange(dataset.sizes[name]) for name in leading if name in dataset.dims}
        return dataset.assign_coords(counts | {name: labels[name] for name in labels if name in dataset.dims})

    every = group(draws.unthinned, ("chain", "draw")) if draws.unthinned else None
    return xr.DataTree.from_dict(
        {
            "posterior": group(draws.variables, ("chain", "draw")).assign_attrs(mark),
            "sample_stats": group(draws.statistics, ("chain", "draw")),
            "observed_data": group({"y": y}, ()),
        }
        | ({} if every is None else {_UNTHINNED: every})
    )


def flattened(variables: dict[str, Any]) -> dict[str, Any]:
    """With the chains end to end, and a row for each draw."""
    return {name: draws.reshape(draws.shape[0] * draws.shape[1], -1) for name, draws in variables.items()}


def most_draws(idata: xr.DataTree, name: str) -> Floats:
    """Of a coefficient or parameter, by chain. A large fit has more of these than of its effects."""
    has_more = _UNTHINNED in idata.children and name in idata[_UNTHINNED]
    return idata[_UNTHINNED if has_more else "posterior"][name].to_numpy()


def unthinned_notes(idata: xr.DataTree) -> list[str]:
    if _UNTHINNED not in idata.children:
        return []
    kept, every = (idata[group].sizes["chain"] * idata[group].sizes["draw"] for group in ("posterior", _UNTHINNED))
    return [f"To save memory the effects have {kept:,} draws. The coefficients and parameters have {every:,}."]


def was_interrupted(idata: xr.DataTree) -> bool:
    return _INTERRUPTED in idata["posterior"].attrs


def sampling_faults(table: pd.DataFrame, idata: xr.DataTree, advice: str) -> list[str]:
    """Why the draws that `table` summarises cannot be trusted, and what to do."""
    faults = mixing_faults(table, max(int(idata["posterior"].attrs.get(_ASKED_ESS, 0)), LEAST_ESS))
    if count := int(idata["posterior"].attrs.get(_UNMIXED, 0)):
        faults.append(
            f"R-hat is above {MOST_R_HAT_OF_MANY} for {count:,} of the effects' values. Where an area's counts change "
            "sharply, as in an outbreak, they can need far longer chains, or a map of fewer areas."
        )
    if divergences := int(np.sum(idata["sample_stats"].to_dataset().get("diverging", 0))):
        faults.append(f"NUTS diverged in {counted(divergences, 'draw')}.")
    if was_interrupted(idata):
        sizes = idata["posterior"].sizes
        return [interruption(f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws"), *faults]
    return [*faults, advice] if faults else []


def interruption(kept: str) -> str:
    return f"Sampling was interrupted, so the fit is incomplete: it keeps {kept}. Fit again for the whole run."


def mixing_faults(table: pd.DataFrame, needed: int = LEAST_ESS) -> list[str]:
    faults = []
    if len(high := table.index[~(table["r_hat"] <= MOST_R_HAT)]):
        faults.append(f"R-hat is above {MOST_R_HAT} for {first_few(high)} (up to {table['r_hat'].max():.3f}).")
    least = table[["ess", "ess_tail"]].min(axis=1, skipna=False)
    if len(low := table.index[~(least >= needed)]):
        faults.append(
            f"The effective sample size is below {needed:,} for {first_few(low)} (down to {least.min():.0f})."
        )
    return faults


def well_mixed(*tables: pd.DataFrame) -> str:
    """A sampler's success, from its tables of estimates."""
    table = pd.concat(tables)
    least = table[["ess", "ess_tail"]].min(axis=None)
    return (
        f"Converged. The largest R-hat is {table['r_hat'].max():.3f} (limit {MOST_R_HAT}) and the least "
        f"effective sample size is {least:,.0f} ({LEAST_ESS} needed)."
    )


def sampler_fact(method: str, sizes: Mapping[Any, int], thin: int, tune: int, seed: int) -> str:
    thinned = f" (one in {thin} kept)" if thin > 1 else ""
    sampler = f"{_METHODS[method]}, {counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws{thinned}"
    return f"{sampler} after {tune:,} of warm-up, seed {seed}"
