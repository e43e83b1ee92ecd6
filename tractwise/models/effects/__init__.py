"""The Gaussian effects: one small class each, and the tables of them."""

from typing import NamedTuple

from tractwise.models.common.inputs import Inputs
from tractwise.models.effects.areas import AreaEffect
from tractwise.models.effects.base import Effect
from tractwise.models.effects.evolving import Evolving
from tractwise.models.effects.interactions import Interaction, TypeI, TypeII, TypeIII, TypeIV
from tractwise.models.effects.intrinsic import Convolution, Intrinsic
from tractwise.models.effects.spatial import Conditional, Leroux, Simultaneous
from tractwise.models.effects.temporal import Autoregressive, Exchangeable, SecondOrderWalk, TimeEffect, Walk
from tractwise.models.effects.terms import Group, Smooth, TermEffect, Varying

__all__ = ["INTERACTIONS", "SPATIAL_PRIORS", "TEMPORAL", "TERMS", "AreaEffect", "Effect", "InTime", "effects_of"]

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

# By the names that `temporal=` and `interaction=` take.
TEMPORAL: dict[str, type[TimeEffect]] = {
    "rw1": Walk,
    "rw2": SecondOrderWalk,
    "ar1": Autoregressive,
    "iid": Exchangeable,
}
INTERACTIONS: dict[str, type[Interaction]] = {"I": TypeI, "II": TypeII, "III": TypeIII, "IV": TypeIV, "ar1": Evolving}


class InTime(NamedTuple):
    """The names of a model's effects in time."""

    temporal: str | None = None
    interaction: str | None = None


def effects_of(
    inputs: Inputs, spatial: str | None, in_time: InTime | None = None, scale: float = 1.0
) -> tuple[Effect, ...]:
    """A model's effects, with the areas' first. `scale` is how much eta can be expected to vary."""
    prior, neighbours, (temporal, interaction) = (
        SPATIAL_PRIORS.get(spatial or ""),
        inputs.neighbours,
        in_time or InTime(),
    )
    areas = prior(neighbours, inputs.areas) if prior and neighbours is not None else None
    time = TEMPORAL[temporal](inputs.periods, scale) if temporal else None
    both = INTERACTIONS[interaction].of(inputs, areas) if interaction else None
    of_terms = (TERMS[term.kind](name, inputs) for name, term in inputs.design.effect_terms.items())
    return (*filter(None, [None if both and both.absorbs_areas else areas, time, both]), *of_terms)
