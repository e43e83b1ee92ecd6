"""What a report's heading says of any sampler."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from tractwise.diagnostics.convergence import LEAST_ESS, MOST_R_HAT
from tractwise.errors import counted

_METHODS = {"mcmc": "whitened MCMC", "nuts": "NUTS", "slice": "Metropolis-Hastings and slice updates"}
_METHODS["lag"] = "independence Metropolis-Hastings"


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
