"""A regression's draws in the forms that ArviZ and the summaries take."""

from typing import Any

import numpy as np
import xarray as xr

from tractwise.arrays import Floats
from tractwise.inference.sampling import Draws
from tractwise.models.common.draws import as_tree
from tractwise.models.common.summaries import by_term
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.models.regression.summaries.effects import Summed


def area_draws(spec: Specification, posterior: dict[str, Floats]) -> AreaDraws:
    extra = np.hstack([posterior[name] for name in spec.extra_names] or [np.ones((1, 1))])
    effects = Summed(spec.effects, spec.design, posterior) if spec.effects else None
    return AreaDraws(spec.family, spec.design, posterior["beta"], effects, extra)


def regression_tree(spec: Specification, draws: Draws, dimensions: dict[str, list[str]], **labels: Any) -> xr.DataTree:
    y: Any = spec.design.y[spec.design.observed].astype(spec.family.outcome_type)
    return as_tree(draws, y, dimensions | {"y": [spec.outcome_dimension]}, spec.coordinates | labels)


def quantities(spec: Specification, scalars: dict[str, Floats]) -> dict[str, Floats]:
    """The draws of each row of the expanded output. A term that has a parameter's name is put in backticks."""
    others = {name: draws for name, draws in scalars.items() if name != "beta"}
    own = next((scalars[name] for name in spec.extra_names), 1.0)
    if (multiplier := spec.family.multiplier(own)) is not None:
        others["taupsi"] = np.log(multiplier)
    terms = by_term(spec.design.terms, scalars["beta"])
    return {f"`{term}`" if term in others else term: draws for term, draws in terms.items()} | others
