"""How far the area effects' spatial pattern moves each slope (Reich, Hodges and Zadnik 2006)."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT
from tractwise.models.common.priors import density
from tractwise.models.effects.base import Effect, Posterior
from tractwise.models.families.base import Extra
from tractwise.models.families.rows import slopes_of_rows
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.effects import evenly, mean_of
from tractwise.report.document import figure

_FAR, _MATERIAL = 2.0, 0.1  # in posterior sd, and as a share of the slope
_DRAWS = 100


@np.errstate(all="ignore")  # a chain that has run away gives NaN, and so no note
def without_pattern(spec: Specification, effect: Effect, posterior: Posterior, extra: Extra) -> Floats:
    """The coefficients, had the effect's levels been independent with the same variance.

    This is one Newton step from the posterior means, with any other effects held where they are. The effect is made
    independent and not removed, since overdispersion alone would move the slopes of a model that ignored it.
    """
    design, seen = spec.design, spec.design.informative
    X, beta = design.X[seen], posterior["beta"].mean(0)
    added = {own.name: (own.loadings(design) @ mean_of(own, posterior))[seen] for own in spec.effects}
    step = 0.01 * spec.family.scales(design)[1]
    slope, weight = slopes_of_rows(spec.family, design, X @ beta + sum(added.values()), extra, step)
    weight = weight.clip(0)
    basis = spec.mixing * [density(prior).scale for prior in spec.priors.coefficients.values()]
    X, levels = X @ basis, sp.csr_array(effect.loadings(design)[np.flatnonzero(seen)].T)
    variance = evenly(posterior[effect.variables[0]], _DRAWS).var(1, dtype=float).mean()
    weighted = np.column_stack([weight[:, None] * X, weight * added[effect.name] + slope])
    by_level = levels @ weighted
    shrunk = by_level / (1 / variance + levels.power(2) @ weight)[:, None]
    products = X.T @ weighted - by_level[:, :-1].T @ shrunk  # Woodbury's identity
    # At the posterior's centre the likelihood's slope balances the priors', whose precision here is about one.
    return beta + basis @ np.linalg.solve(products[:, :-1] + np.eye(len(beta)), products[:, -1] - X.T @ slope)


def confounding_notes(coefficients: pd.DataFrame, without: Floats) -> list[str]:
    table = coefficients.assign(without=without).drop(index=INTERCEPT, errors="ignore")
    moved = (table["estimate"] - table["without"]).abs()
    return [
        f"{term} and the spatial effect are confounded: its slope is {figure(row['estimate'], 3)}, and would be about "
        f"{figure(row['without'], 3)} if the areas' effects were independent. The two follow the same pattern on the "
        "map, so the data cannot say which deserves the credit. Fit without spatial= too, and report both."
        for term, row in table[(moved > _FAR * table["se"]) & (moved > _MATERIAL * table["estimate"].abs())].iterrows()
    ]
