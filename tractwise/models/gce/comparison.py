"""Choosing an error structure by what it gains in information (Bhati, section 2.4.2)."""

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.errors import ConvergenceWarning, InputError, first_few, warn_of
from tractwise.inference.basis import whitening
from tractwise.models.gce.specification import Specification
from tractwise.models.gce.structures import STRUCTURES


def compare_structures(spec: Specification) -> pd.DataFrame:
    given = {"weights": spec.inputs.neighbours, "distance": spec.distances}
    names = [name for name, structure in STRUCTURES.items() if structure.pooled and not structure.lacks(given)]
    basis = whitening(spec.design.X[spec.seen])
    entropies = [_entropies(spec, name, basis) for name in names]
    table = pd.DataFrame(entropies, pd.Index(names, name="errors"), ["signal_entropy", "noise_entropy"])
    if len(failed := table.index[table["signal_entropy"].isna()]):
        message = f"No maximum was found for errors={first_few(map(repr, failed))}, so some measures are blank."
        warn_of([message], ConvergenceWarning)
    against = pd.Series([STRUCTURES[name].against for name in names], table.index, dtype="str")
    ratios = table / table.reindex(against).to_numpy()
    loss, gain = ratios["signal_entropy"], 1 / ratios["noise_entropy"]
    # H* is a ratio of two structures' products of entropies, so the least product has H* > 1 against every other.
    product = table.prod(axis=1, skipna=False)
    measures = {"signal_loss": loss, "noise_gain": gain, "net_gain": gain / loss, "against": against}
    measures["overall_gain"] = product["none"] / product
    return pd.DataFrame(measures | {"selected": table.index == product.fillna(np.inf).idxmin()}).join(table)


def _entropies(spec: Specification, errors: str, basis: Floats) -> tuple[float, float]:
    posed = spec.pose(errors, basis)
    try:
        solution = spec.solve(posed)
    except InputError:  # separation rules out this structure only
        return np.nan, np.nan
    return posed.dual.entropies(solution.multipliers) if solution.converged else (np.nan, np.nan)
