"""The Gaussian effects: one small class each, and the tables of them."""

from tractwise.models.common.inputs import Inputs
from tractwise.models.effects.areas import AreaEffect
from tractwise.models.effects.base import Effect
from tractwise.models.effects.intrinsic import Convolution, Intrinsic
from tractwise.models.effects.spatial import Conditional, Leroux, Simultaneous
from tractwise.models.effects.terms import Group, Smooth, TermEffect, Varying

__all__ = ["SPATIAL_PRIORS", "TERMS", "AreaEffect", "Effect", "effects_of"]

# By the name that `spatial=` takes.
SPATIAL_PRIORS: dict[str, type[AreaEffect]] = {
    "bym2": Convolution,
    "car": Conditional,
    "sar": Simultaneous,
    "icar": Intrinsic,
    "leroux": Leroux,
}

# By the kind of term in a formula.
TERMS: dict[str, type[TermEffect]] = {"group": Group, "s": Smooth, "varying": Varying}


def effects_of(inputs: Inputs, spatial: str | None) -> tuple[Effect, ...]:
    """A model's effects, with the areas' first."""
    prior, neighbours = SPATIAL_PRIORS.get(spatial or ""), inputs.neighbours
    of_terms = (TERMS[term.kind](name, inputs) for name, term in inputs.design.effect_terms.items())
    return (*([prior(neighbours, inputs.areas)] if prior and neighbours is not None else []), *of_terms)
