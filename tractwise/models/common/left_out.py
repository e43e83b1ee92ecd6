"""Leave-one-out, in ArviZ's form, from a likelihood by draw and outcome."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags
from tractwise.diagnostics.loo import highest_good_k, leave_one_out
from tractwise.errors import ConvergenceWarning, InputError, warn_of
from tractwise.models.common.arviz_groups import Scored

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData

_FEWEST_DRAWS = 100


def integrated_loo(scored: Scored, posterior: Any, table: pd.DataFrame, doubt: Callable[[Flags], str]) -> "ELPDData":
    """`table` has the estimates' effective draws, and `doubt` says where Pareto k is high and what to do."""
    from arviz_stats.utils import ELPDDataLOO

    if (draws := posterior.sizes["chain"] * posterior.sizes["draw"]) < _FEWEST_DRAWS:
        raise InputError(f"Leave-one-out needs at least {_FEWEST_DRAWS} draws, and the fit has {draws}. Draw more.")
    assert scored.log_likelihood is not None
    efficiency = float(np.clip(np.nan_to_num(table["ess"].mean() / draws), 0.01, 1))
    found, good_k = leave_one_out(scored.log_likelihood(), efficiency), highest_good_k(draws)
    if (high := ~(found.pareto_k <= good_k)).any():
        warn_of([f"Pareto k is above {good_k:.2f} in {doubt(high)}"], ConvergenceWarning)
    return ELPDDataLOO(
        elpd=float(found.density.sum()),
        se=float(np.sqrt(len(found.density) * found.density.var(ddof=1))),
        p=float(found.optimism.sum()),
        n_samples=draws,
        n_data_points=len(found.density),
        scale="log",
        warning=bool(high.any()),
        good_k=good_k,
        elpd_i=scored.y.copy(data=found.density.reshape(scored.y.shape)).rename("y"),
        pareto_k=scored.y.copy(data=found.pareto_k.reshape(scored.y.shape)).rename("y"),
    )
